import { describe, expect, it } from '@jest/globals';
import {
  actor,
  actorPresent,
  always,
  authorizeIf,
  authorizeUnless,
  bypass,
  forbidIf,
  forbidUnless,
  granted,
  hasRole,
  Policies,
  policy,
  Rbac,
  Resource,
  Scope,
  sql,
  type RoleTable,
} from 'nestjs-grant';
import { Column, Entity, Index, ManyToOne, OneToMany, PrimaryGeneratedColumn } from 'typeorm';
import { captureWarnings } from '../support/rules.js';
import { analysisOf } from './fixtures.js';

async function lint(...decorators: ClassDecorator[]) {
  @Entity()
  @Scope('own', { ownerId: actor('id') })
  @Scope('draft', { status: 'draft' })
  @Scope('submittable', { status: 'draft' }, { after: true })
  class Post {
    @PrimaryGeneratedColumn() id: number;
    @Column() ownerId: number;
    @Column({ type: 'simple-enum', enum: ['draft', 'live'] }) status: string;
  }
  for (const decorate of decorators) decorate(Post);
  return (await analysisOf({ entities: [Post] })).analysis.lint();
}

const kinds = async (...decorators: ClassDecorator[]) =>
  (await lint(...decorators)).map(({ kind }) => kind);
const roles = (table: RoleTable['roles']) => Rbac({ roles: table });
const read = { actions: ['read'] };

describe('lint', () => {
  it('finds nothing in sound rules', async () => {
    const findings = await lint(
      Scope('view_only', true, { write: false }),
      Scope('raw', sql`1 = 0`),
      Rbac({
        bypass: 'root',
        roles: {
          everyone: [
            { ...read, scope: { status: 'live' }, fields: ['status'] },
            { actions: ['create'] },
          ],
          author: [
            { ...read, scope: 'own' },
            { actions: ['update', 'delete'], scope: 'own' },
          ],
          editor: [
            { actions: ['*'], scope: 'draft' },
            { actions: ['update'], scope: 'submittable' },
          ],
          reader: { ...read, scope: { status: 'live' } },
        },
      }),
      Policies([
        bypass(hasRole('auditor'), { on: 'read' }),
        policy({ on: 'delete' }, [forbidUnless(actorPresent()), authorizeIf(granted('update'))]),
        policy({ on: '*', when: hasRole('banned') }, [forbidIf(always())]),
      ]),
    );
    expect(findings).toEqual([]);
  });

  it('finds a scope that contradicts its parent, once', async () => {
    const findings = await lint(
      Scope('live_draft', { status: 'live' }, { inherits: ['draft'] }),
      roles({ a: [read, { ...read, scope: 'live_draft' }] }),
    );
    expect(findings).toEqual([
      {
        kind: 'impossible-scope',
        severity: 'error',
        resource: 'post',
        scope: 'live_draft',
        message: expect.stringContaining('status = "live"'),
      },
    ]);
  });

  it('finds a rule that matches no row', async () => {
    const findings = await lint(roles({ a: { ...read, scope: { id: { gt: 1, lt: 2 } } } }));
    expect(findings).toMatchObject([{ kind: 'impossible-scope', role: 'a' }]);
  });

  it.each<[string, RoleTable['roles'], string]>([
    [
      'a wider rule',
      { a: [{ ...read, scope: 'own' }, read] },
      'rule 1 of the role "a" (read: own)',
    ],
    ['its twin', { a: [read, read] }, 'The rule 2'],
    ['a built-in role', { everyone: read, a: { ...read, fields: ['status'] } }, 'role "everyone"'],
    [
      'two rules together',
      {
        authenticated: [
          { ...read, scope: 'draft' },
          { ...read, scope: { status: 'live' } },
        ],
        a: read,
      },
      'and the rule 2',
    ],
  ])('finds a rule made redundant by %s', async (_name, table, text) => {
    expect(await lint(roles(table))).toMatchObject([
      { kind: 'redundant-rule', role: 'a', message: expect.stringContaining(text) },
    ]);
  });

  it('finds policies whose answer is fixed', async () => {
    const draft = { status: 'draft' };
    const of = (...steps: any[]) => kinds(Policies([policy({ on: '*' }, steps)]));
    expect(await of(authorizeIf(draft), authorizeUnless(draft))).toEqual(['policy-never-fails']);
    expect(await of(authorizeIf(always()), forbidIf(draft))).toEqual(['policy-never-fails']);
    expect(await of(forbidIf(draft))).toEqual(['policy-never-passes']);
    expect(await of(forbidIf(hasRole('a')), authorizeIf(hasRole('a')))).toEqual([
      'policy-never-passes',
    ]);
  });

  it('leaves alone a policy that stands in for the grants', async () => {
    const open = Policies([policy({ on: 'read' }, [authorizeIf(always())])]);
    expect(await kinds(Resource({ defaultPolicies: 'write' }), open)).toEqual([]);
  });

  it('finds a role that may write what it cannot read, with a row', async () => {
    const findings = await lint(
      roles({
        a: [
          { ...read, scope: 'draft' },
          { actions: ['update'], scope: 'own' },
        ],
      }),
    );
    expect(findings).toMatchObject([
      {
        kind: 'write-without-read',
        role: 'a',
        action: 'update',
        example: { record: { status: 'live' }, actor: { roles: ['a'] } },
      },
    ]);
  });

  it('finds a relation to an unprotected entity', async () => {
    @Entity()
    class Account {
      @PrimaryGeneratedColumn() id: number;
    }
    @Entity()
    @Resource()
    class Order {
      @PrimaryGeneratedColumn() id: number;
      @ManyToOne(() => Account) account: Account;
      @ManyToOne(() => Order) previous: object;
    }
    const { analysis } = await analysisOf({ entities: [Order] });
    expect(analysis.lint()).toMatchObject([
      { kind: 'unprotected-relation', resource: 'order', relation: 'account' },
    ]);
  });
});

describe('a delete that the database spreads onto a resource', () => {
  const warnings = captureWarnings();
  const start = async (cascadesFrom?: any) => {
    @Entity()
    @Resource()
    class Article {
      @PrimaryGeneratedColumn() id: number;
    }
    @Entity()
    @Resource({ cascadesFrom })
    class Comment {
      @PrimaryGeneratedColumn() id: number;
      @ManyToOne(() => Article, { onDelete: 'CASCADE' }) article: Article;
      @ManyToOne(() => Article, { onDelete: 'SET NULL' }) quoted: Article;
      @ManyToOne(() => Article, { onDelete: 'RESTRICT' }) pinned: Article;
      @ManyToOne(() => Article, { onDelete: 'CASCADE', createForeignKeyConstraints: false })
      loose: Article;
    }
    @Entity()
    class Visit {
      @PrimaryGeneratedColumn() id: number;
      @ManyToOne(() => Article, { onDelete: 'CASCADE' }) article: Article;
    }
    return (await analysisOf({ entities: [Article, Comment, Visit] })).analysis;
  };

  it('gets a warning from boot and from lint', async () => {
    const analysis = await start();
    expect(analysis.lint()).toEqual([]);
    expect(analysis.lint({ warnings: true })).toMatchObject([
      { kind: 'unchecked-cascade', severity: 'warning', resource: 'comment', relation: 'article' },
      { kind: 'unchecked-cascade', severity: 'warning', resource: 'comment', relation: 'quoted' },
    ]);
    expect(warnings).toEqual([
      expect.stringMatching(/Comment.article has ON DELETE CASCADE.*cascadesFrom: \['article'\]/),
      expect.stringMatching(/Comment.quoted has ON DELETE SET NULL/),
    ]);
  });

  it('unless the resource accepts it', async () => {
    const analysis = await start(['article']);
    expect(analysis.lint({ warnings: true })).toMatchObject([{ relation: 'quoted' }]);
    expect(warnings).toEqual([expect.stringContaining('Comment.quoted')]);
  });

  it('cannot be accepted under a wrong name', async () => {
    await expect(start(['artcle'])).rejects.toThrow(/cascadesFrom.*artcle.*article/);
    await expect(start([true])).rejects.toThrow(/cascadesFrom.*must list relations/);
  });
});

describe('a column that the rules search by', () => {
  async function unindexed(scope: object, ...indexed: string[]) {
    @Entity()
    class Team {
      @PrimaryGeneratedColumn() id: number;
      @OneToMany(() => Member, (member) => member.team) members: object[];
    }
    @Entity()
    class Member {
      @PrimaryGeneratedColumn() id: number;
      @Column() userId: number;
      @ManyToOne(() => Team, (team) => team.members) team: Team;
    }
    @Entity()
    @Rbac({ roles: { user: { ...read, scope: scope as any } } })
    class Doc {
      @PrimaryGeneratedColumn() id: number;
      @Column() ownerId: number;
      @Column() tenantId: number;
      @Column() published: boolean;
      @ManyToOne(() => Team) team: Team;
    }
    for (const [entity, property] of indexed.map((path) => path.split('.')))
      Index([property])(entity === 'Doc' ? Doc : Member);
    const { analysis } = await analysisOf({ entities: [Team, Member, Doc] });
    expect(analysis.lint().map(({ kind }) => kind)).not.toContain('missing-index');
    return analysis
      .lint({ warnings: true })
      .filter(({ kind }) => kind === 'missing-index')
      .map(({ message }) => /by (\S+), which has no index/.exec(message)![1]);
  }
  const own = { ownerId: actor('id') };
  const membership = { team: { members: { some: { userId: actor('id') } } } };

  it('gets a warning until it has an index, on every branch and every hop', async () => {
    const wide = { OR: [{ published: true }, own, membership] };
    const all = ['Doc.ownerId', 'Doc.team', 'Member.team', 'Member.userId'];
    expect(await unindexed(wide)).toEqual(all);
    expect(await unindexed(wide, 'Doc.ownerId', 'Member.team')).toEqual([all[1], all[3]]);
    expect(await unindexed(wide, ...all)).toEqual([]);
  });

  it('gets none if another index finds the rows, or none could', async () => {
    const both = { ...own, tenantId: actor('tenantId') };
    expect(await unindexed(both)).toEqual(['Doc.ownerId']);
    expect(await unindexed(both, 'Doc.tenantId')).toEqual([]);
    expect(await unindexed({ id: actor('id') })).toEqual([]);
    expect(await unindexed({ NOT: own })).toEqual([]);
  });
});
