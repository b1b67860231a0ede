import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { Expose, instanceToPlain, Transform, Type } from 'class-transformer';
import {
  actor,
  authorizeIf,
  changing,
  createGrant,
  FieldGroup,
  filterCheck,
  forbidIf,
  is,
  now,
  Policies,
  policy,
  Rbac,
  Resource,
  simpleCheck,
  sql,
} from 'nestjs-grant';
import type { Access, Condition } from 'nestjs-grant';
import { fromSnapshot } from 'nestjs-grant/client';
import { ChildEntity, Column, Entity, PrimaryColumn, TableInheritance } from 'typeorm';
import { boot, captureWarnings } from '../support/rules.js';
import { Id, mapping, wrapping } from '../typeorm/odd-values.js';

captureWarnings();

const clientOf = async (access: Access, ...entities: (new () => object)[]) =>
  fromSnapshot(JSON.parse(JSON.stringify(await access.snapshot(entities))));

const updatable = (scope: unknown) =>
  Rbac({
    roles: {
      everyone: [{ actions: ['read'] }, { actions: ['update'], scope: scope as Condition }],
    },
  });

/** `can('update', …)` for an actor who reads every doc, and updates those of `scope`. */
async function updates(scope: unknown, ...more: ClassDecorator[]) {
  const { grant, Doc } = await boot({ doc: [updatable(scope), ...more] });
  const client = await clientOf(await grant.for({ id: 1 }), Doc);
  return (record?: object) => client.can('update', 'doc', record);
}

/** The same for an entity with one column, `value`. */
async function updatesValue(test: unknown, options: object, ...more: PropertyDecorator[]) {
  @Entity()
  @updatable({ value: test })
  class Thing {
    @PrimaryColumn() id: number;
  }
  for (const decorate of [Column(options), ...more]) decorate(Thing.prototype, 'value');
  const access = await (await createGrant({ entities: [Thing] })).for({ id: 1 });
  const client = await clientOf(access, Thing);
  return (value: unknown, key = 'value') =>
    client.can('update', 'thing', JSON.parse(JSON.stringify({ id: 1, [key]: value })));
}

describe('the three questions', () => {
  const start = async () => {
    const { grant, Doc, doc } = await boot({
      doc: [
        Resource({ actions: { sendOff: 'update', export: 'generic' } }),
        FieldGroup('public', ['ownerId', 'title', 'secret'], { mask: ['secret'] }),
        Rbac({
          roles: {
            authenticated: [
              { actions: ['read'], fieldGroup: 'public' },
              { actions: ['read', 'sendOff'], scope: { ownerId: actor('id') } },
              { actions: ['update'], scope: { ownerId: actor('id') }, fields: ['title'] },
              { actions: ['export'] },
            ],
          },
        }),
      ],
    });
    const access = await grant.for({ id: 1 });
    return { access, Doc, doc, client: await clientOf(access, Doc) };
  };

  it('get the answers that the server gives', async () => {
    const { access, client, Doc, doc } = await start();
    expect(client.allowedActions('doc')).toEqual(['read', 'update', 'sendOff', 'export']);
    expect(client.allowedActions('doc', { ownerId: 2 })).toEqual(['read', 'export']);
    expect(client.fields('read', 'doc', { ownerId: 2 })).toEqual({
      visible: ['id', 'ownerId', 'title'],
      masked: ['secret'],
    });
    for (const record of [undefined, { ownerId: 1 }, { ownerId: 2 }, { ownerId: null }]) {
      const subject = record ? doc(record) : Doc;
      expect(client.allowedActions('doc', record)).toEqual(access.allowedActions(subject));
      for (const action of ['read', 'create', 'update', 'delete', 'sendOff'])
        expect(client.fields(action, 'doc', record)).toEqual(access.fields(action, subject));
    }
  });

  it('leave open what rests on an absent field', async () => {
    const { client } = await start();
    expect(client.can('update', 'doc', { id: 1 })).toBeUndefined();
    expect(client.fields('read', 'doc', { id: 1 })).toBeUndefined();
    expect(client.allowedActions('doc', { id: 1 })).toEqual(['read', 'export']);
  });

  it('take names as the server does, and refuse any other', async () => {
    const { client } = await start();
    expect(client.can('SENDOFF', 'Doc')).toBe(true);
    expect(client.can('destroy', 'doc')).toBe(false);
    expect(() => client.can('read', 'folder')).toThrow('no resource "folder". It has: doc.');
    expect(() => client.can('constructor', 'doc')).toThrow('no action "constructor"');
    expect(() => client.can('read', 'doc', null as never)).toThrow('must be an object');
  });

  it('need a list of resources', async () => {
    const { access, Doc } = await start();
    await expect(access.snapshot(Doc as never)).rejects.toThrow('takes a list of entity classes');
    await expect(access.snapshot([Date])).rejects.toThrow('Date is not a resource');
  });
});

describe('what only the server knows', () => {
  it('is undefined, unless another branch decides', async () => {
    const can = await updates({ OR: [{ ownerId: actor('id') }, sql`1 = 1`] });
    expect([can({ ownerId: 1 }), can({ ownerId: 2 }), can()]).toEqual([true, undefined, true]);
  });

  it('includes a check that needs rows, but not one that the request has answered', async () => {
    const withCheck = (check: object, accessType?: 'runtime') =>
      updates(
        true,
        Policies([policy({ on: 'update', accessType }, [authorizeIf(check as never)])]),
      );
    const onRows = { describe: () => 'on rows', check: (rows: object[]) => rows };
    expect((await withCheck(onRows, 'runtime'))({ id: 1 })).toBeUndefined();
    expect((await withCheck(simpleCheck('no', () => false)))({ id: 1 })).toBe(false);
    const can = await withCheck(filterCheck('mine', () => ({ ownerId: 1 })));
    expect([can({ ownerId: 1 }), can({ ownerId: 2 })]).toEqual([true, false]);
  });

  it('includes a field that may be masked for this actor', async () => {
    const plain = await updates({ status: 'open' }, FieldGroup('vague', '*', { mask: ['status'] }));
    expect(plain({ status: 'open' })).toBe(true);

    const masked = await boot({
      doc: [
        FieldGroup('vague', '*', { mask: ['status'], maskWith: () => 'open' }),
        Rbac({
          roles: {
            everyone: [
              { actions: ['read'], fieldGroup: 'vague' },
              { actions: ['update'], scope: { status: 'open' } },
            ],
          },
        }),
      ],
    });
    const client = await clientOf(await masked.holding(), masked.Doc);
    expect(client.can('update', 'doc', { status: 'open' })).toBeUndefined();
  });

  it('includes the rows that a list does not show', async () => {
    const some = await updates({ members: { some: { userId: actor('id') } } });
    const none = await updates({ members: { none: { userId: actor('id') } } });
    const lists = [[{ userId: 1 }], [{ userId: 2 }], [], undefined];
    const open = [undefined, undefined, undefined];
    expect(lists.map((members) => some({ members }))).toEqual([true, ...open]);
    expect(lists.map((members) => none({ members }))).toEqual([false, ...open]);
  });

  it('includes a related row that is absent, cut down or perhaps soft-deleted', async () => {
    const can = await updates({ folder: { status: 'open' } });
    const folder = { id: 3, status: 'open', deletedAt: null };
    expect(can({ folderId: 3, folder })).toBe(true);
    expect(can({ folder: { ...folder, deletedAt: '2024-01-01T00:00:00.000Z' } })).toBe(false);
    expect(can({ folderId: null })).toBe(false);
    for (const cut of [undefined, null, { id: 3 }, { id: 3, status: 'open' }])
      expect(can({ folderId: 3, folder: cut })).toBeUndefined();
  });
});

describe('values in JSON', () => {
  it('compare as their column does', async () => {
    const big = await updatesValue(9007199254740993n, { type: 'bigint' });
    expect(['9007199254740993', '9007199254740992', 2 ** 53].map((one) => big(one))).toEqual([
      true,
      false,
      undefined,
    ]);
    const price = await updatesValue({ lt: 10 }, { type: 'decimal' });
    expect(['9.50', '10.00', 'much'].map((one) => price(one))).toEqual([true, false, undefined]);
    const hash = await updatesValue(Buffer.from([1, 255]), { type: 'bytea' });
    expect([hash(Buffer.from([1, 255])), hash(Buffer.from([31, 15]))]).toEqual([true, false]);
    const words = await updatesValue({ has: 'a' }, { type: 'simple-array' });
    expect([['a'], ['b'], ['a,b']].map((one) => words(one))).toEqual([true, false, undefined]);
  });

  it('are undecidable where a time zone would have to be guessed', async () => {
    const at = await updatesValue({ gt: new Date('2024-03-01T00:00Z') }, { type: 'timestamp' });
    expect([at(new Date('2024-03-02')), at('2024-03-01T01:00:00+02:00')]).toEqual([true, false]);
    expect([at('2024-03-01T01:00:00'), at(new Date(NaN))]).toEqual([undefined, undefined]);
    const day = await updatesValue('2024-03-01', { type: 'date' });
    expect([day('2024-03-01'), day(new Date('2024-03-01'))]).toEqual([true, undefined]);
  });

  it('follow a transformer that gives plain values', async () => {
    const transformer = mapping(
      (n) => n * 100,
      (n) => n / 100,
    );
    const amount = await updatesValue({ lte: 5 }, { type: 'int', transformer });
    expect([amount(5), amount(5.5)]).toEqual([true, false]);
    const wrapped = await updatesValue('a', { type: 'text', transformer: wrapping(Id) });
    expect([wrapped(new Id('a')), wrapped('a')]).toEqual([undefined, undefined]);
  });

  it("follow class-transformer's renames, and none of its conversions", async () => {
    const renamed = await updatesValue(1, { type: 'int' }, Expose({ name: 'v' }) as never);
    expect([renamed(1, 'v'), renamed(2, 'v'), renamed(1)]).toEqual([true, false, true]);
    const changed = await updatesValue(
      1,
      { type: 'int' },
      Transform(() => 1),
    );
    const converted = await updatesValue(
      '1',
      { type: 'text' },
      Type(() => Number),
    );
    const kept = await updatesValue(
      1,
      { type: 'int' },
      Type(() => Number),
    );
    expect([changed(1), converted(1), kept(1)]).toEqual([undefined, undefined, true]);
  });

  it('are undecidable on an entity with a toJSON', async () => {
    const can = await updates({ ownerId: 1 }, (Doc) => {
      Doc.prototype.toJSON = () => ({ ownerId: 1 });
    });
    expect(can({ ownerId: 1 })).toBeUndefined();
  });
});

describe('a create', () => {
  it('gets the defaults, and sets what the record holds', async () => {
    const { grant, Doc, doc } = await boot({
      doc: [
        Resource({ defaults: { ownerId: actor('id') } }),
        Rbac({ roles: { everyone: { actions: ['*'], scope: { ownerId: actor('id') } } } }),
        Policies([policy({ on: '*' }, [forbidIf(changing('status')), authorizeIf(true)])]),
      ],
    });
    const access = await grant.for({ id: 1 });
    const client = await clientOf(access, Doc);
    const drafts = [{}, { ownerId: 1 }, { ownerId: 2 }, { ownerId: null }, { status: null }];
    const answers = drafts.map((draft) => client.can('create', 'doc', draft));
    expect(answers).toEqual([true, true, false, false, false]);
    expect(answers).toEqual(drafts.map((draft) => access.can('create', doc(draft))));
    expect(client.can('update', 'doc', { ownerId: 1, status: 'open' })).toBe(true);
  });
});

describe('now()', () => {
  const HOUR = 3_600_000;
  const inHours = (hours: number) => new Date(Date.now() + hours * HOUR);
  const setClock = (time: Date) => jest.spyOn(Date, 'now').mockReturnValue(time.getTime());
  afterEach(() => void jest.restoreAllMocks());

  it('decides a row until the clock passes its value', async () => {
    const can = await updatesValue({ gt: now() }, { type: 'timestamp' });
    const values = [-1, 1, 3].map(inHours);
    expect(values.map((value) => can(value))).toEqual([false, true, true]);
    setClock(inHours(2));
    expect(values.map((value) => can(value))).toEqual([false, undefined, true]);
  });

  it("decides a date until the server's day ends", async () => {
    const can = await updatesValue({ gte: now() }, { type: 'date' });
    const today = new Date().toLocaleDateString('sv');
    const midnight = new Date().setHours(24, 0, 0, 0);
    setClock(new Date(midnight - 1000));
    expect(can(today)).toBe(true);
    setClock(new Date(midnight));
    expect(can(today)).toBeUndefined();
  });

  it("holds until the actor's own deadline, even on a clock that is behind", async () => {
    const { grant, Doc } = await boot({ doc: [updatable(is(actor('until'), { gt: now() }))] });
    const snapshot = await (await grant.for({ until: inHours(1) })).snapshot([Doc]);
    setClock(inHours(-10));
    const client = fromSnapshot(snapshot);
    const answers = () => [client.can('update', 'doc'), client.can('update', 'doc', {})];
    expect(answers()).toEqual([true, true]);
    setClock(inHours(2));
    expect(answers()).toEqual([undefined, undefined]);
  });
});

describe('single-table inheritance', () => {
  async function start(hasProperty: boolean) {
    const everyone = (...rules: object[]) => Rbac({ roles: { everyone: rules as never } });
    @Entity()
    @TableInheritance({ column: { type: 'varchar', name: 'kind' } })
    @everyone({ actions: ['read', 'update'] })
    class Content {
      @PrimaryColumn() id: number;
      @Column('int') ownerId: number;
    }
    if (hasProperty) Column('varchar')(Content.prototype, 'kind');
    @ChildEntity()
    @Policies([policy({ on: 'update' }, [authorizeIf({ ownerId: actor('id') })])])
    class Video extends Content {}
    @ChildEntity()
    @Policies([policy({ on: '*' }, [forbidIf(true)])])
    class Dossier extends Content {}

    const access = await (
      await createGrant({ entities: [Content, Video, Dossier] })
    ).for({ id: 1 });
    expect(JSON.stringify(await access.snapshot([Content]))).not.toMatch(/dossier/i);
    const client = await clientOf(access, Content, Video);
    const can = (type: new () => Content, ownerId: number, name = 'content') => {
      const kind = hasProperty ? type.name : undefined;
      return client.can('update', name, instanceToPlain({ id: 1, ownerId, kind }));
    };
    return { client, can, Content, Video };
  }

  it('judges a row by the class that it names', async () => {
    const { client, can, Content, Video } = await start(true);
    expect([can(Content, 2), can(Video, 1), can(Video, 2)]).toEqual([true, true, false]);
    expect(client.can('read', 'content', { id: 1 })).toBeUndefined();
  });

  it('answers for a row that names none where every class agrees', async () => {
    const { can, Video } = await start(false);
    expect([can(Video, 1), can(Video, 2), can(Video, 2, 'video')]).toEqual([
      true,
      undefined,
      false,
    ]);
  });
});
