import { ApiPropertyOptional, PartialType } from '@nestjs/swagger';
import { IsOptional } from 'class-validator';
import { IsId, IsOneOf, IsText } from '../validation.js';
import { STATUSES, type Status } from './article.entity.js';

export class CreateArticleDto {
  @IsText(200) title!: string;
  @IsText(20_000) body!: string;
  @ApiPropertyOptional() @IsOptional() @IsText(200) source?: string;
  @ApiPropertyOptional() @IsOptional() @IsText(200) notes?: string;
}

/** One shape for every caller. Who may change what is for the rules to say. */
class EditableArticle extends CreateArticleDto {
  @IsOneOf(STATUSES) status!: Status;
  @IsId() authorId!: number;
}

export class UpdateArticleDto extends PartialType(EditableArticle, { skipNullProperties: false }) {}
