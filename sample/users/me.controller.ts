import { Controller, Get } from '@nestjs/common';
import { Access, CurrentAccess, Unguarded, type Snapshot } from 'nestjs-grant';
import { Article } from '../articles/article.entity.js';
import { Comment } from '../comments/comment.entity.js';
import { entities } from '../entities.js';

@Controller('me')
export class MeController {
  /** For a front end that wants to know which buttons to draw on which row. */
  @Get('snapshot')
  @Unguarded()
  snapshot(@CurrentAccess() access: Access): Promise<Snapshot> {
    return access.snapshot([Article, Comment]);
  }

  /** What the caller may do on some row, and the shares that count towards it. */
  @Get('access')
  @Unguarded()
  access(@CurrentAccess() access: Access): {
    actions: Record<string, string[]>;
    permissions: string[];
  } {
    const actions = entities.map((entity) => [entity.name, access.allowedActions(entity)]);
    return { actions: Object.fromEntries(actions), permissions: access.permissions };
  }
}
