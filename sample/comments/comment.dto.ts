import { IsId, IsText } from '../validation.js';

export class CreateCommentDto {
  @IsId() articleId!: number;
  @IsText(2000) text!: string;
}
