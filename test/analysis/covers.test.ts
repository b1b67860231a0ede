import { describe, expect, it, jest } from '@jest/globals';
import {
  accessingFrom,
  actor,
  authorizeIf,
  changing,
  FieldGroup,
  FieldPolicy,
  forbidIf,
  forbidUnless,
  granted,
  hasRole,
  now,
  Policies,
  policy,
  Rbac,
  Resource,
  Scope,
  ScopeThrough,
  sql,
  tenant,
} from 'nestjs-grant';
import type { CoversOptions } from 'nestjs-grant/analysis';
import { Column, Entity, ManyToOne, OneToMany, PrimaryGeneratedColumn } from 'typeorm';
import { analysisOf, make, permissionResolver } from './fixtures.js';

@Entity()
@Resource({ actions: { publish: 'update', notify: 'generic' } })
@Scope<Doc>('own', { ownerId: actor('id') })
@Scope<Doc>('draft', { status: 'draft' })
@Scope<Doc>('submittable', { status: 'draft' }, { after: { status: 'live' } })
@Scope<Doc>('view_only', true, { write: false })
@Scope<Doc>('member', { members: { some: { userId: actor('id') } } })
@Scope<Doc>('current', { expiresAt: { gt: now() } })
@Scope<Doc>('titled', { title: { ne: null } })
@Scope<Doc>('raw', sql`1 = 1`)
@FieldGroup<Doc>('basic', ['title'])
@FieldGroup<Doc>('starred', ['title', 'pay'], { mask: ['pay'] })
@FieldGroup<Doc>('partial', ['title', 'pay'], { mask: ['pay'], maskWith: (pay) => String(pay)[0] })
@FieldGroup<Doc>('paid', ['title', 'pay'])
@Rbac<Doc>({ roles: { owner: { actions: ['*'], scope: 'own' } } })
class Doc {
  @PrimaryGeneratedColumn() id: number;
  @Column() ownerId: number;
  @Column() status: string;
  @Column() title: string;
  @Column() pay: number;
  @Column() expiresAt: Date;
  @OneToMany('Member', 'doc') members: Member[];
}

@Entity()
class Member {
  @PrimaryGeneratedColumn() id: number;
  @Column() userId: number;
  @ManyToOne(() => Doc) doc: Doc;
}

@Entity()
@Scope<Feed>('own', { ownerId: actor('id') })
class Feed {
  @PrimaryGeneratedColumn() id: number;
  @Column() ownerId: number;
}

@Entity()
@ScopeThrough('feed')
@Scope<Item>('own', { feed: { ownerId: actor('id') } })
class Item {
  @PrimaryGeneratedColumn() id: number;
  @Column() feedId: number;
  @ManyToOne(() => Feed) feed: Feed;
}

@Entity()
@Policies<Invoice>([policy({ on: '*' }, [authorizeIf({ tenantId: tenant() })])])
class Invoice {
  @PrimaryGeneratedColumn() id: number;
  @Column() tenantId: number;
}

@Entity()
@Policies<Report>([
  policy({ on: 'read' }, [authorizeIf(hasRole('cleared')), authorizeIf({ secret: false })]),
  policy({ on: 'update' }, [forbidUnless(granted('read')), authorizeIf(true)]),
  policy({ on: 'create' }, [
    authorizeIf(hasRole('cleared')),
    forbidIf(changing('secret')),
    authorizeIf(true),
  ]),
])
class Report {
  @PrimaryGeneratedColumn() id: number;
  @Column() secret: boolean;
}

@Entity()
@FieldPolicy<Note>(['text'], [authorizeIf(hasRole('cleared'))])
@Policies<Note>([policy({ on: 'read' }, [authorizeIf(accessingFrom(() => Book, 'notes'))])])
class Note {
  @PrimaryGeneratedColumn() id: number;
  @Column() text: string;
  @ManyToOne('Book', 'notes') book: object;
}

@Entity()
class Book {
  @PrimaryGeneratedColumn() id: number;
  @OneToMany(() => Note, 'book') notes: Note[];
}

const entities = [Doc, Member, Feed, Item, Invoice, Report, Note, Book];
const { grant, analysis } = await analysisOf({ entities, permissionResolver, bypass: 'root' });

async function ask(held: string[], wanted: string, options?: CoversOptions, roles: string[] = []) {
  const access = await grant.for({ id: 1, roles, permissions: held }, { tenant: 1 });
  return analysis.covers(access, wanted, options);
}

const doc = (values: Partial<Doc> = {}) =>
  make(Doc, { id: 42, ownerId: 1, status: 'draft', title: 't', pay: 5, ...values });

describe('covers', () => {
  it.each<[string[], string]>([
    [['doc:*:read:always'], 'doc:*:read:own'],
    [['doc:*:read:draft'], 'doc:7:read:draft'],
    [['doc:*:*:always'], 'doc:*:update*:submittable'],
    [['doc:*:update:submittable'], 'doc:*:update:submittable'],
    [['doc:*:read:current'], 'doc:*:read:current'],
    [['doc:*:read:raw'], 'doc:*:read:raw'],
    [['doc:*:read:always:paid'], 'doc:*:read:always:partial'],
    [['doc:*:read:always:partial'], 'doc:*:read:always:starred'],
    [['doc:*:read:always', '!doc:*:read:always:paid'], '!doc:*:read:always'],
    [['doc:7:update:'], 'doc:7:update:'],
    [['doc:*:read:titled'], 'doc:*:read:always'],
    [['doc:*:create:draft:paid'], 'doc:*:create:draft:basic'],
    [['doc:*:read:always'], 'doc:*:read*:view_only'],
    [['feed:7:read:'], 'feed:7:read:'],
  ])('lets a holder of %j hand out %s', async (held, wanted) => {
    expect(await ask(held, wanted)).toEqual({ holds: true });
  });

  it.each<[string[], string, object]>([
    [[], 'doc:*:notify:always', { action: 'notify' }],
    [['doc:*:read:own'], 'doc:*:read:own', { actor: { id: expect.any(Number) } }],
    [['doc:*:update:always'], 'doc:*:update*:always', { action: 'publish' }],
    [['doc:*:read:always'], '*:*:read:always', { resource: 'feed' }],
    [['doc:*:read:always', '!doc:7:read:'], 'doc:*:read:draft', { record: { id: 7 } }],
    [['doc:*:read:always', '!doc:*:read:draft:basic'], 'doc:*:read:always', { field: 'title' }],
    [['doc:*:read:always:basic'], 'doc:*:read:always:starred', { field: 'pay' }],
    [['doc:*:read:always:starred'], 'doc:*:read:always:partial', { field: 'pay' }],
    [['doc:*:read:always:partial'], 'doc:*:read:always:paid', { field: 'pay' }],
    [['doc:*:update:always:basic'], 'doc:*:update:always:starred', { field: 'pay' }],
    [['doc:*:create:always:basic'], 'doc:*:create:draft:basic', { field: 'status' }],
    [['doc:*:notify:titled'], 'doc:*:notify:always', { action: 'notify' }],
    [['doc:*:update:view_only'], 'doc:*:update:draft', { action: 'update' }],
    [['doc:*:update:draft'], 'doc:*:update:submittable', { after: { status: 'live' } }],
    [['doc:7:update:'], 'doc:8:update:', { record: { id: 8 } }],
    [['feed:*:read:always'], 'feed:7:read:', { resource: 'item', record: { feedId: 7 } }],
    [['feed:7:create:', '!item:*:create:always'], 'feed:7:create:', { resource: 'item' }],
    [['invoice:*:read:always'], 'invoice:*:read:always', { tenant: expect.any(Number) }],
    [['report:*:read:always'], 'report:*:read:always', { actor: { roles: ['cleared'] } }],
    [['report:*:create:always'], 'report:*:create:always', { actor: { roles: ['cleared'] } }],
    [['note:*:read:always'], 'note:*:read:always', { field: 'text' }],
  ])('stops a holder of %j handing out %s', async (held, wanted, counterexample) => {
    expect(await ask(held, wanted)).toMatchObject({ holds: false, counterexample });
  });

  it('lets a bypass hand out anything', async () => {
    expect(await ask([], '*:*:*:always', {}, ['root'])).toEqual({ holds: true });
  });

  it('counts what a permission unlocks through granted()', async () => {
    const read = 'report:*:read:always';
    expect((await ask([read], read, {}, ['cleared'])).holds).toBe('maybe');
    expect((await ask([read, 'report:*:update:always'], read, {}, ['cleared'])).holds).toBe(true);
  });

  it('gives a counterexample where a role getter supplies the roles', async () => {
    const roleGetter = { getRoles: async () => [] };
    const other = await analysisOf({ entities: [Feed], roleGetter, bypass: 'root' });
    const access = await other.grant.for({ id: 1 });
    expect(other.analysis.covers(access, 'feed:*:read:own').holds).toBe(false);
  });

  it('is unsure of SQL that differs', async () => {
    expect(await ask(['doc:*:read:raw'], 'doc:*:read:draft')).toEqual({ holds: 'maybe' });
  });

  it('looks one share up among very many', async () => {
    const shares = Array.from({ length: 50_000 }, (_, at) => `doc:${at}:read:`);
    const access = await grant.for({ id: 1, permissions: shares });
    expect(analysis.covers(access, 'doc:31000:read::basic').holds).toBe(true);
    expect(analysis.covers(access, 'doc:50000:read:').holds).toBe(false);
    expect(analysis.covers(access, 'doc:*:read:draft').holds).toBe(false);
  });

  it('judges permissions where no resolver gives any', async () => {
    const plain = await analysisOf({ entities: [Doc, Member] });
    const access = await plain.grant.for({ id: 1, roles: ['owner'] });
    expect(plain.analysis.covers(access, 'doc:*:read:always').holds).toBe(false);
  });

  it.each([
    'doc',
    'doc:42:read',
    'dog:*:read:always',
    'doc:*:raed:always',
    'doc:*:read:nope',
    'doc:*:read::',
    undefined,
  ])('throws for %j', async (wanted) => {
    await expect(ask([], wanted as string, {}, ['root'])).rejects.toMatchObject({
      code: 'GRANT_INVALID_PERMISSION',
    });
  });

  it('names a wrong argument', async () => {
    expect(() => analysis.covers({ id: 1 } as never, 'doc:read')).toThrow(/expected an Access/);
    await expect(ask([], 'doc:read', { recrod: {} } as never)).rejects.toThrow(
      /Did you mean "record"/,
    );
    await expect(ask([], 'doc:read', { record: { ownerId: 1 } })).rejects.toThrow(/has no id/);
  });
});

describe('covers with a record', () => {
  const asOwner = async (wanted: string, record?: object) =>
    (await ask([], wanted, { record }, ['owner'])).holds;

  it('lets an owner share that row, and no other', async () => {
    expect(await asOwner('doc:42:read:', doc())).toBe(true);
    expect(await asOwner('doc:42:read:', { id: 42, ownerId: 1 })).toBe(true);
    expect(await asOwner('doc:42:update*:', doc())).toBe(true);
    expect(await asOwner('doc:42:read:')).toBe(false);
    expect(await asOwner('doc:43:read:', doc())).toBe(false);
    expect(await asOwner('doc:*:read:always', doc())).toBe(false);
    expect(await asOwner('doc:42:read:', doc({ ownerId: 2 }))).toBe(false);
    expect(await asOwner('doc:42:read:', doc({ ownerId: undefined }))).toBe(false);
    expect(await asOwner('doc:42:read:', { id: 42, ownerId: null })).toBe(false);
  });

  it('gives the record itself as the counterexample', async () => {
    const record = doc({ ownerId: 2 });
    expect((await ask(['doc:*:read:own'], 'doc:42:read:', { record })).counterexample?.record).toBe(
      record,
    );
  });

  it('refuses a share that could move the row where the holder cannot', async () => {
    const held = ['doc:*:update:draft'];
    expect((await ask(held, 'doc:42:update:', { record: doc() })).holds).toBe(false);
    expect((await ask(held, 'doc:42:update:draft', { record: doc() })).holds).toBe(true);
    expect((await ask(held, 'doc:42:update::basic', { record: doc() })).holds).toBe(true);
  });

  it('reads loaded relations', async () => {
    const share = async (userId: number, action: string) => {
      const record = doc({ members: [make(Member, { userId })] });
      return (await ask(['doc:*:*:member'], `doc:42:${action}:`, { record })).holds;
    };
    expect([await share(1, 'read'), await share(1, 'update'), await share(2, 'read')]).toEqual([
      true,
      true,
      false,
    ]);
  });

  it('carries the record to the children that the share reaches', async () => {
    const record = make(Feed, { id: 7, ownerId: 1 });
    expect((await ask(['*:*:*:own'], 'feed:7:*:', { record })).holds).toBe(true);
    expect((await ask(['feed:*:*:own'], 'feed:7:read:', { record })).holds).toBe(false);
  });

  it('lets a row be shared within its tenant', async () => {
    const record = make(Invoice, { id: 7, tenantId: 1 });
    expect((await ask(['invoice:*:*:always'], 'invoice:7:*:', { record })).holds).toBe(true);
  });
});

describe('covers with a grantee', () => {
  it("binds the grantee's values and roles", async () => {
    const [own, read] = ['doc:*:read:own', 'note:*:read:always'];
    expect((await ask([own], own, { grantee: { id: 1 } })).holds).toBe(true);
    expect(await ask([own], own, { grantee: { id: 2 } })).toMatchObject({
      holds: false,
      counterexample: { record: { ownerId: 2 }, actor: { id: 2 } },
    });
    expect((await ask([read], read, { grantee: { id: 2 } })).holds).toBe(true);
    expect((await ask([read], read, { grantee: { id: 2, roles: ['cleared'] } })).holds).toBe(false);
  });

  it('takes the tenant from an Access', async () => {
    const read = 'invoice:*:read:always';
    const from = async (tenant: number) =>
      (await ask([read], read, { grantee: await grant.for({ id: 2 }, { tenant }) })).holds;
    expect([await from(1), await from(2)]).toEqual([true, false]);
  });
});

describe('covers with a scope resolver', () => {
  it('needs prepare, and never assumes what the grantee would be told', async () => {
    const scopeResolver = { resolve: (_scope: string, { actor }: any) => ({ ownerId: actor.id }) };
    const { grant, analysis } = await analysisOf({
      entities: [Feed],
      permissionResolver,
      scopeResolver,
    });
    const access = await grant.for({ id: 1, permissions: ['feed:*:read:mine'] });
    expect(() => analysis.covers(access, 'feed:*:read:mine')).toThrow(/access\.prepare/);
    await access.prepare(Feed);
    expect(analysis.covers(access, 'feed:*:read:mine').holds).toBe('maybe');
  });
});

describe('assertCovers', () => {
  const holding = async (...permissions: string[]) => {
    const { analysis, grant } = await analysisOf({ entities: [Doc], permissionResolver });
    const access = await grant.for({ id: 1, permissions });
    return (permission: string) => analysis.assertCovers(access, permission);
  };
  const refusal = (message: RegExp) =>
    expect.objectContaining({
      status: 403,
      code: 'GRANT_FORBIDDEN',
      message: expect.stringMatching(message),
    });

  it('throws a 403 unless it is proved', async () => {
    const handOut = await holding('doc:*:read:raw', 'doc:*:delete:draft');
    expect(handOut('doc:7:delete:draft')).toBeUndefined();
    expect(() => handOut('doc:7:delete:')).toThrow(refusal(/more than you hold/));
    expect(() => handOut('doc:*:read:draft')).toThrow(refusal(/cannot be shown/));
  });

  it('proves the same however fast the clock runs', async () => {
    const handOut = await holding('doc:*:*:draft');
    let time = 0;
    const clock = jest.spyOn(performance, 'now').mockImplementation(() => (time += 60_000));
    try {
      expect(handOut('doc:7:read:draft')).toBeUndefined();
    } finally {
      clock.mockRestore();
    }
  });
});
