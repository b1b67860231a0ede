import { afterAll, beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import { actor, arg, context, field, Rbac, ResolveArgument, Resource, tenant } from 'nestjs-grant';
import { analyze } from 'nestjs-grant/analysis';
import { policySuite } from 'nestjs-grant/testing';
import {
  BaseEntity,
  BeforeInsert,
  Column,
  Entity,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  type Relation,
} from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { dialect } from '../../support/database.js';
import { boot, captureWarnings, problemsOf, type Rules } from '../../support/rules.js';

const warnings = captureWarnings();

@Entity()
@Rbac({ roles: { recruiter: { actions: ['*'] } } })
class Person {
  @PrimaryGeneratedColumn() id: number;
  @Column({ default: '' }) name: string;
  @OneToMany(() => Reply, (reply) => reply.by, { cascade: ['insert'] }) replies: Relation<Reply>[];
}

@Entity()
@Resource<Memo>({ defaults: { authorId: actor('id') } })
@Rbac<Memo>({
  roles: {
    authenticated: [
      { actions: ['read'], scope: { tenantId: tenant() } },
      {
        actions: ['create'],
        scope: { authorId: { gt: 0 }, tenantId: { ne: null } },
        fields: ['id', 'text'],
      },
      { actions: ['update'], fields: ['text'] },
    ],
    ghost: { actions: ['create', 'update'] },
  },
})
class Memo extends BaseEntity {
  @PrimaryColumn() id: number;
  @Column({ type: 'varchar', nullable: true }) tenantId: string | null;
  @Column() authorId: number;
  @ManyToOne(() => Person) author: Person;
  @Column({ default: '' }) text: string;
  @OneToMany(() => Reply, (reply) => reply.memo, { cascade: true }) replies: Relation<Reply>[];
}

class Audit {
  @Column({ type: 'varchar', nullable: true }) ip: string;
}

const seen: unknown[] = [];

@Entity()
@Resource<Reply>({
  defaults: {
    by: actor('id'),
    audit: { ip: context('ip') },
    about: { id: context('about') },
    tags: ['new'],
  },
})
@Rbac<Reply>({
  roles: {
    authenticated: { actions: ['read', 'create'], fields: ['id', 'memo'] },
    recruiter: { actions: ['*'] },
  },
})
class Reply {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Memo, (memo) => memo.replies) memo: Relation<Memo>;
  @ManyToOne(() => Person, (person) => person.replies, { cascade: ['insert'] }) by: Person;
  @ManyToOne(() => Person) about: Person;
  @Column(() => Audit) audit: Audit;
  @Column({ type: 'simple-array', nullable: true }) tags: string[];

  @BeforeInsert() note() {
    seen.push(this.by?.id);
    if (this.id === 99) this.audit = { ip: 'listener' };
  }
}

@Entity()
@Rbac<Setting>({ roles: { authenticated: { actions: ['*'], scope: { tenantId: tenant() } } } })
class Setting {
  @PrimaryColumn() tenantId: string;
  @PrimaryColumn() name: string;
  @Column({ default: 'off' }) value: string;
}

@Entity()
@Resource<Draft>({ defaults: { writer: actor('id'), editorId: actor('id') } })
@Rbac({ roles: { authenticated: { actions: ['*'] } } })
class Draft {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Person, { lazy: true }) writer: Promise<Person>;
  @Column() editorId: number;
  @ManyToOne(() => Person, { lazy: true }) editor: Promise<Person>;
}

@Entity()
@Resource<Ticket>({ defaults: { queue: tenant(), openedBy: actor('id'), assignee: actor('id') } })
@Rbac<Ticket>({ roles: { authenticated: { actions: ['create'], fields: ['id'] } } })
class Ticket {
  @PrimaryColumn() id: number;
  @Column({ default: 'main' }) queue: string;
  @Column({ type: 'int', nullable: true }) openedBy: number | null;
  @ManyToOne(() => Person) assignee: Person | null;
  @Column({ default: 'open' }) state: string;
}

@Entity()
@Resource<Roster>({ defaults: { teams: actor('seats.teamId'), extra: context('extra') } })
@Rbac({ roles: { authenticated: { actions: ['*'] } } })
class Roster {
  @PrimaryColumn() id: number;
  @Column({ type: 'simple-array', nullable: true }) teams: string[] | null;
  @Column({ type: 'simple-json', nullable: true }) extra: object | null;
}

const entities = [Roster, Ticket, Person, Memo, Reply, Setting, Draft];
const options = { defaults: { tenantId: tenant() } };
const forbidden = { code: 'GRANT_FORBIDDEN' };
const ana = { id: '1' };
let app: DataApp;
const memos = () => app.repo(Memo);
const replies = () => app.repo(Reply);
const insertion = () => memos().createQueryBuilder().insert();
const as = <T>(who: object, work: () => T, values: object = {}) =>
  app.grant.runAs(who, work, { tenant: 'a', context: { ip: '::1' }, ...values });
const stored = (id: number) => app.system(() => memos().findOneBy({ id }));
const storedReply = (id: number) =>
  app.system(() =>
    replies().findOneOrFail({ where: { id }, relations: { by: true, about: true } }),
  );

beforeAll(async () => {
  app = await startDataApp(entities, options);
  await app.system(() => app.repo(Person).save([{ name: 'ana' }, { name: 'bo' }]));
});
beforeEach(() =>
  app.system(async () => {
    for (const entity of [Reply, Memo, Setting])
      await app.dataSource.createQueryBuilder().delete().from(entity).execute();
    await memos().insert({ id: 1, tenantId: 'a', authorId: 2, text: 'old' });
    seen.length = 0;
  }),
);
afterAll(() => app.close());

describe('a create that leaves the column undefined', () => {
  const creates: Record<string, (values: Partial<Memo>) => Promise<unknown>> = {
    save: (values) => memos().save({ ...values }),
    'Active Record': (values) => Memo.create({ ...values }).save(),
    insert: (values) => memos().insert(values),
    'an insert of several': (values) => memos().insert([{ id: 8 }, { id: 9 }, values]),
    upsert: (values) => memos().upsert(values, ['id']),
    orIgnore: (values) =>
      insertion()
        .values([{ id: 1 }, values])
        .orIgnore()
        .execute(),
    'a list of columns': (values) =>
      insertion().into(Memo, Object.keys(values)).values(values).execute(),
    'a frozen object': (values) =>
      insertion().values(Object.freeze(values)).updateEntity(false).execute(),
  };

  it.each(Object.keys(creates))(
    'gets the default by %s, and a given value is judged',
    async (name) => {
      const before = await app.dump();
      for (const given of [
        { authorId: 2 },
        { authorId: 1 },
        { author: { id: 2 } as Person },
        { tenantId: null },
      ]) {
        if ('author' in given && name === 'a list of columns') continue;
        await expect(as(ana, () => creates[name]({ id: 2, ...given }))).rejects.toMatchObject(
          forbidden,
        );
      }
      expect(await app.dump()).toEqual(before);
      await as(ana, () => creates[name]({ id: 2, text: 'new' }));
      expect(await stored(2)).toEqual({ id: 2, tenantId: 'a', authorId: 1, text: 'new' });
    },
  );

  it('is not displaced by null, or by the column’s own default', async () => {
    const tickets = app.repo(Ticket);
    for (const given of [{ queue: 'main' }, { openedBy: null }, { assignee: null }]) {
      for (const create of [
        () => tickets.save({ id: 1, ...given }),
        () => tickets.insert([{ id: 2 }, { id: 3 }, { id: 1, ...given }]),
      ])
        await expect(as(ana, create)).rejects.toMatchObject(forbidden);
    }
    expect(await app.system(() => tickets.count())).toBe(0);
    await as(ana, () => tickets.save({ id: 1, state: 'open' }));
    expect(await app.system(() => tickets.find({ relations: { assignee: true } }))).toMatchObject([
      { queue: 'a', openedBy: 1, assignee: { id: 1 }, state: 'open' },
    ]);
  });

  it('gets it where the list of columns drops the given value', async () => {
    await as(ana, () => insertion().into(Memo, ['id']).values({ id: 2, authorId: 2 }).execute());
    expect(await stored(2)).toMatchObject({ authorId: 1 });
  });

  it('gets it from an INSERT … SELECT', async () => {
    const builder = insertion().into(Memo, ['id', 'text']);
    if (!('valuesFromSelect' in builder)) return;
    const source = memos()
      .createQueryBuilder('m')
      .select('m.id + 1', 'id')
      .addSelect('lower(m.text)', 'text');
    await as(ana, () => builder.valuesFromSelect(source).execute());
    expect(await stored(2)).toEqual({ id: 2, tenantId: 'a', authorId: 1, text: 'old' });
  });

  it('gets it in a cascade, a bare key and an embedded, before listeners', async () => {
    const reply = replies().create({ id: 1 });
    await as(ana, () => memos().save({ id: 2, replies: [reply] }));
    await as(ana, () =>
      replies().insert([replies().create({ id: 2 }), replies().create({ id: 99 })]),
    );
    expect(seen).toEqual([1, 1, 1]);
    for (const id of [1, 2])
      expect(await storedReply(id)).toMatchObject({
        by: { id: 1 },
        about: null,
        audit: { ip: '::1' },
        tags: ['new'],
      });
    expect((await storedReply(99)).audit.ip).toBe('listener');
    // The caller may not read it.
    expect(reply.tags).toBeUndefined();
  });

  it('gets it in the key of a lazy relation, unless that is given', async () => {
    const drafts = app.repo(Draft);
    const bo = { id: 2 } as never;
    await as({ ...ana, roles: ['recruiter'] }, async () => {
      await drafts.insert([
        { id: 1 },
        drafts.create({ id: 2 }),
        { id: 3, writer: bo, editorId: 2 },
      ]);
      await drafts.save([{ id: 4 }, drafts.create({ id: 5 })]);
      const [writer, editor] = [Promise.resolve(bo), Promise.resolve(bo)];
      await drafts.save(Object.assign(new Draft(), { id: 6, writer, editor }));
    });
    const rows: object[] = await app.system(() =>
      app.dataSource.query('SELECT * FROM draft ORDER BY id'),
    );
    expect(rows).toEqual(
      [1, 1, 2, 1, 1, 2].map((by, at) => ({ id: at + 1, writerId: by, editorId: by })),
    );
  });

  it('gets it as part of the primary key', async () => {
    await as(ana, async () => {
      const settings = app.repo(Setting);
      expect(await settings.save({ name: 'x' })).toEqual({
        tenantId: 'a',
        name: 'x',
        value: 'off',
      });
      expect((await settings.insert({ name: 'y' })).identifiers).toEqual([
        { tenantId: 'a', name: 'y' },
      ]);
      await settings.upsert(
        ['y', 'z'].map((name) => ({ name, value: 'on' })),
        ['tenantId', 'name'],
      );
      const all = await settings.find({ order: { name: 'ASC' } });
      expect(all.map(({ value }) => value)).toEqual(['off', 'on', 'on']);
    });
  });

  if (dialect === 'postgres') {
    it('is refused inside a common table expression, where it would go without', async () => {
      const run = (values: Partial<Memo>) =>
        as({ ...ana, roles: ['ghost', 'recruiter'] }, () =>
          memos()
            .createQueryBuilder()
            .addCommonTableExpression(insertion().values(values).returning('id'), 'made')
            .getMany(),
        );
      await expect(run({ id: 2, authorId: 1 })).rejects.toMatchObject(forbidden);
      await run({ id: 2, authorId: 1, tenantId: 'a' });
      expect(await stored(2)).not.toBeNull();
    });
  }
});

describe('no default', () => {
  it('replaces a key that a relation gives, even to a new row', async () => {
    await as({ ...ana, roles: ['recruiter'] }, async () => {
      await replies().save({ id: 1, by: { name: 'new' } });
      await app.repo(Person).save({ id: 2, replies: [{ id: 2 }] });
      await replies().save({ id: 3, by: null as never });
    });
    const authors = await Promise.all(
      [1, 2, 3].map(async (id) => (await storedReply(id)).by?.name),
    );
    expect(authors).toEqual(['new', 'bo', undefined]);
  });

  it('overwrites a stored row', async () => {
    await as(
      { ...ana, roles: ['ghost', 'recruiter'] },
      async () => {
        await memos().save({ id: 1, text: 'saved' });
        await memos().upsert(
          [
            { id: 1, text: 'new' },
            { id: 2, authorId: 2, text: 'b' },
            { id: 3, text: 'c' },
          ],
          ['id'],
        );
        await insertion().values({ id: 1 }).orUpdate(['authorId', 'tenantId'], ['id']).execute();
      },
      { tenant: 'b' },
    );
    expect(await Promise.all([1, 2, 3].map(stored))).toEqual([
      { id: 1, tenantId: 'a', authorId: 2, text: 'new' },
      { id: 2, tenantId: 'b', authorId: 2, text: 'b' },
      { id: 3, tenantId: 'b', authorId: 1, text: 'c' },
    ]);
  });

  it('is given to the system, or for a value that is missing or does not fit', async () => {
    await as(ana, () => app.system(() => memos().save({ id: 2, authorId: 2 })));
    await as({ ...ana, roles: ['ghost'] }, () => memos().save({ id: 3 }), { tenant: undefined });
    expect([(await stored(2))!.tenantId, (await stored(3))!.tenantId]).toEqual([null, null]);
    await expect(as({ id: 'x' }, () => memos().save({ id: 4 }))).rejects.toMatchObject(forbidden);
    expect(warnings).toContainEqual(expect.stringContaining('That default is left out'));
  });

  it('is made of a list with a gap, or of data that holds code', async () => {
    const create = (id: number, seat: object, extra: object) =>
      as({ seats: [{ teamId: 'a' }, seat] }, () => app.repo(Roster).insert({ id }), {
        context: { extra },
      });
    await create(1, { teamId: 'b' }, { n: 1 });
    await create(2, {}, { n: () => 1 });
    expect(await app.system(() => app.repo(Roster).find({ order: { id: 'ASC' } }))).toEqual([
      { id: 1, teams: ['a', 'b'], extra: { n: 1 } },
      { id: 2, teams: null, extra: null },
    ]);
  });

  it('stays on an object that was inserted or refused', async () => {
    const [refused, inserted] = [{ id: 2 }, replies().create({ id: 1 })];
    await expect(as(ana, () => memos().save(refused), { tenant: undefined })).rejects.toMatchObject(
      forbidden,
    );
    await as(ana, () => replies().insert(inserted));
    expect([refused, inserted.by]).toEqual([{ id: 2 }, undefined]);
    expect(await as({ id: 2 }, () => memos().save(refused))).toMatchObject({
      authorId: 2,
      tenantId: 'a',
    });
  });

  it('lets a client point a key at a row that it cannot read', async () => {
    const values = { context: { about: 2 } };
    for (const write of [() => replies().save({ id: 1 }), () => replies().insert({ id: 1 })])
      await expect(as(ana, write, values)).rejects.toThrow('You may not set about');
    await as({ ...ana, roles: ['recruiter'] }, () => replies().save({ id: 1 }), values);
    expect((await storedReply(1)).about.id).toBe(2);
  });
});

describe('the other interpreters', () => {
  it('judge a create with its defaults, and leave the record alone', async () => {
    const access = await app.grant.for(ana, { tenant: 'a' });
    const memo = memos().create({ id: 2 });
    expect([access.can('create', memo), await access.check('create', memo)]).toEqual([true, true]);
    expect(access.explain('create', memo).decision).toBe('allow');
    expect(memo).toEqual({ id: 2 });
    expect(access.can('create', memos().create({ id: 2, authorId: 0 }))).toBe(false);
    expect(app.grant.describe(Memo).defaults).toEqual([
      { field: 'tenantId', value: 'tenant' },
      { field: 'authorId', value: 'actor.id' },
    ]);
  });

  it('policy tests fill them in', async () => {
    const create = { actor: 'ana', action: 'create', tenant: 'a' };
    const { failed, passed } = await policySuite(Memo, { entities, ...options })
      .actor('ana', ana)
      .test('defaults')
      .can({ ...create, record: { id: 2 } })
      .can({ ...create, changes: { id: 2, text: 'a' } })
      .cannot({ ...create, changes: { id: 2, authorId: 1 } })
      .cannot({ ...create, tenant: undefined, record: { id: 2 } })
      .run();
    expect([passed, failed]).toEqual([1, 0]);
  });

  it('diff reports a change to them', async () => {
    const version = async (value: unknown) => (await boot({ defaults: { ownerId: value } })).grant;
    const changes = async (value: unknown) =>
      (await analyze(await version(actor('id'))))
        .diff(await version(value))
        .filter(({ change }) => change === 'widened');
    expect(await changes(actor('id'))).toEqual([]);
    expect(await changes(context('id'))).toMatchObject([{ resource: 'doc', action: 'create' }]);
  });
});

describe('boot', () => {
  const own = (defaults: object, ...others: ClassDecorator[]) => ({
    doc: [Resource({ defaults: { ...defaults } }), ...others],
  });

  it('takes the nearest', async () => {
    const { grant, Doc, Folder } = await boot(({ Doc }) => ({
      defaults: { title: 'root', status: 'root', secret: 'root' },
      features: [{ entities: [Doc], defaults: { status: 'feature', secret: 'feature' } }],
      ...own({ secret: 'own' }),
      folder: [Resource()],
    }));
    const values = (entity: new () => object) =>
      grant
        .describe(entity)
        .defaults!.map(({ value }) => value)
        .join();
    expect([values(Doc), values(Folder)]).toEqual(['"root","feature","own"', '"root"']);
  });

  it.each<[string, Parameters<typeof problemsOf>[0] & (Rules | object)]>([
    ['Did you mean "ownerId"?', own({ onwerId: actor('id') })],
    ['Did you mean "ownerId"?', { defaults: { onwerId: actor('id') } }],
    ['filled in by TypeORM', own({ id: 1 })],
    ['column of another entity', own({ folder: { slug: 'a' } })],
    ['is not a value of this column', own({ ownerId: 'me' })],
    ['is not a value of this column', own({ ownerId: undefined })],
    ['is not a value of this column', own({ title: () => 'a' })],
    ['needs a path', own({ ownerId: actor('') })],
    ['reads the row', own({ ownerId: field('approverId') })],
    ['reads the row', own({ ownerId: arg('k') }, ResolveArgument('k', 'folder.keeperId'))],
    ['must be an object', { defaults: [] as never }],
    [
      'neither is nearer',
      ({ Doc }) => ({
        features: ['a', 'b'].map((title) => ({ entities: [Doc], defaults: { title } })),
      }),
    ],
  ])('says "%s" (%#)', async (message, rules) => {
    expect(await problemsOf(rules)).toContainEqual(expect.stringContaining(message));
  });
});
