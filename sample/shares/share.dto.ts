import { IsId, IsOneOf } from '../validation.js';
import { SHARED_ACTIONS, type SharedAction } from './share.entity.js';

export class ShareDto {
  @IsId() userId!: number;
  @IsOneOf(SHARED_ACTIONS) action!: SharedAction;
}
