import { policySuite, rulesOf } from 'nestjs-grant/testing';
import { AppModule } from '../app.module.js';
import { Comment } from '../comments/comment.entity.js';
import replacements from '../grant.config.js';

const tenant = 'herald';

/** A comment by the admin on an article by alice. */
function commentOn(status: string): Record<string, unknown> {
  const article = { id: 2, tenantId: tenant, authorId: 1, status };
  return { id: 1, tenantId: tenant, authorId: 3, articleId: article.id, article };
}

policySuite(Comment, () => rulesOf(AppModule.on(undefined), replacements))
  .actor('visitor', null)
  .actor('alice', { id: 1, roles: ['author'] })
  .actor('bob', { id: 2, roles: ['author'] })
  .actor('bob with a share', { id: 2, roles: ['author'], permissions: ['article:2:read:'] })

  .test('a comment becomes public with its article')
  .can({ actor: 'visitor', action: 'read', tenant, record: commentOn('published') })
  .cannot({ actor: 'visitor', action: 'read', tenant, record: commentOn('draft') })

  .test('sharing a draft shares its comments')
  .cannot({ actor: 'bob', action: 'read', tenant, record: commentOn('draft') })
  .can({ actor: 'bob with a share', action: 'read', tenant, record: commentOn('draft') })

  .test('an author reads the comments on her draft, but cannot delete them')
  .can({ actor: 'alice', action: 'read', tenant, record: commentOn('draft') })
  .cannot({ actor: 'alice', action: 'delete', tenant, record: commentOn('draft') })

  .register();
