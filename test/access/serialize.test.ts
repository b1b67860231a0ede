import { describe, expect, it } from '@jest/globals';
import { Exclude, Expose, Transform } from 'class-transformer';
import { CanPerform, createGrant, FieldGroup, Resource } from 'nestjs-grant';
import {
  ChildEntity,
  Column,
  Entity,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  TableInheritance,
  type Relation,
} from 'typeorm';
import { listed, type Values } from '../support/rules.js';

class Bank {
  @Column('text') name: string;
  @Column('text') iban: string;
}

@Entity()
class Team {
  @PrimaryColumn('int') id: number;
  @Column('json') notes: unknown;
  @OneToMany(() => Person, (person) => person.team) people: Relation<Person>[];
}

@Entity()
@Resource({ ownerField: 'id', computed: ['band'] })
@FieldGroup('public', ['name', 'status', 'bank.name', 'phone'], {
  mask: ['phone'],
  maskWith: (value) => `…${String(value).slice(-3)}!`,
})
@FieldGroup('starred', ['salary', 'band'], { mask: ['salary', 'band'] })
class Person {
  @PrimaryColumn('int') id: number;
  @Column('text') name: string;
  @Column('text') status: string;
  @Column('text', { nullable: true }) phone: string | null;
  @Column('int') salary: number;
  @Column(() => Bank) bank: Bank;
  @ManyToOne(() => Team, (team) => team.people) team: Relation<Team>;
}

async function accessTo(entity: any, ...permissions: string[]) {
  const grant = await createGrant({ entities: [entity], permissionResolver: listed });
  return grant.for({ id: 1, permissions });
}

const colleague = () => accessTo(Person, 'person:read:own', 'person:*:read:always:public');
const make = <T extends object>(type: new () => T, values: Values): T =>
  Object.assign(new type(), values);
const bob = (values: Values = {}) => make(Person, { id: 2, name: 'Bob', salary: 90, ...values });
const BOB = { id: 2, name: 'Bob' };

describe('serialize finds an entity', () => {
  class Page {
    constructor(readonly items: unknown[]) {}
    subscribe() {}
  }
  class Sealed {
    readonly #items = [bob()];
    toJSON() {
      return { items: this.#items };
    }
  }

  it.each<[string, () => unknown, unknown]>([
    ['by itself', bob, BOB],
    ['in a promise', async () => bob(), BOB],
    ['in nested arrays', () => [[bob(), null, 1]], [[BOB, null, 1]]],
    [
      'in a wrapper',
      () => ({ data: [bob()], meta: { total: 1 } }),
      { data: [BOB], meta: { total: 1 } },
    ],
    [
      'in an object with no prototype',
      () => Object.assign(Object.create(null), { a: bob() }),
      { a: BOB },
    ],
    ['in a class that has a method of a stream', () => new Page([bob()]), { items: [BOB] }],
    ['behind toJSON()', () => new Sealed(), { items: [BOB] }],
    ['in a Map', () => new Map([['a', bob()]]), { a: BOB }],
    ['in a Set', () => new Set([bob()]), [BOB]],
    ['twice', () => Array(2).fill(bob()), [BOB, BOB]],
    [
      'under an unprotected entity',
      () => make(Team, { id: 1, people: [bob()] }),
      { id: 1, people: [BOB] },
    ],
    [
      'as a plain object in a relation',
      () => make(Team, { people: [{ ...bob() }] }),
      { people: [BOB] },
    ],
    ['in a JSON column', () => make(Team, { notes: { by: bob() } }), { notes: { by: BOB } }],
    ['in a property that is no column', () => bob({ friend: bob() }), { ...BOB, friend: BOB }],
    ['of a subclass', () => make(class extends Person {}, { ...bob() }), BOB],
  ])('%s', async (_name, value, expected) => {
    expect(await (await colleague()).serialize(value())).toEqual(expected);
  });

  it('in a cycle', async () => {
    const team = make(Team, { id: 1 });
    team.people = [bob({ team })];
    const json = JSON.stringify(await (await colleague()).serialize(team));
    expect(json).toContain('Bob');
    expect(json).not.toContain('salary');
  });

  it('that has the methods of a stream', async () => {
    class Subscriber extends Person {
      subscribe() {}
      pipe() {}
    }
    expect(await (await colleague()).serialize(make(Subscriber, { ...bob() }))).toEqual(BOB);
  });

  it('and leaves dates, buffers and primitives as they are', async () => {
    const access = await colleague();
    const value = { at: new Date(0), bytes: Buffer.from('a'), none: null };
    expect(await access.serialize({ ...value, by: bob() })).toEqual({ ...value, by: BOB });
    expect(await access.serialize('text')).toBe('text');
  });
});

describe('serialize', () => {
  const bank = () => make(Bank, { name: 'B', iban: 'X1' });

  it('keeps only the key of an entity that cannot be read, or cannot be judged', async () => {
    const access = await accessTo(Person, 'person:read:own');
    const team = make(Team, { id: 1 });
    expect(
      await access.serialize([bob({ team, extra: 1 }), bob({ id: undefined }), bob({ id: 1 })]),
    ).toEqual([{ id: 2 }, {}, { id: 1, name: 'Bob', salary: 90 }]);
  });

  it('redacts an embedded row by row, even one that two rows share', async () => {
    const shared = bank();
    expect(
      await (await colleague()).serialize([bob({ bank: shared }), bob({ id: 1, bank: shared })]),
    ).toMatchObject([
      { bank: expect.not.objectContaining({ iban: 'X1' }) },
      { bank: { name: 'B', iban: 'X1' } },
    ]);
  });

  it('masks a value, and leaves NULL as it is', async () => {
    const rows = [bob({ phone: '555123' }), bob({ phone: null })];
    expect(await (await colleague()).serialize(rows)).toEqual([
      { ...BOB, phone: '…123!' },
      { ...BOB, phone: null },
    ]);
    expect(await (await accessTo(Person, 'person:*:read::starred')).serialize(bob())).toEqual({
      id: 2,
      salary: '***',
    });
  });

  it('never changes what it is given, so that a second call masks the true value again', async () => {
    const access = await colleague();
    const row = Object.freeze(bob({ phone: '555123', bank: Object.freeze(bank()) }));
    const value = Object.freeze({ data: Object.freeze([row]) });
    const expected = { data: [{ ...BOB, phone: '…123!', bank: { name: 'B' } }] };
    expect(await access.serialize(value)).toEqual(expected);
    expect(await access.serialize(value)).toEqual(expected);
    expect(row).toEqual(bob({ phone: '555123', bank: bank() }));
  });

  it('hides and masks a computed getter', async () => {
    class Banded extends Person {
      @Expose() get band() {
        return this.salary > 50 ? 'high' : 'low';
      }
    }
    const row = make(Banded, { ...bob() });
    const bandFor = async (...permissions: string[]) =>
      ((await (await accessTo(Person, ...permissions)).serialize(row)) as Values).band;
    expect(await bandFor('person:read')).toBe('high');
    expect(await bandFor('person:*:read::starred')).toBe('***');
    expect(await bandFor('person:*:read::public')).toBeUndefined();
    expect(await bandFor()).toBeUndefined();
  });

  it('keeps the hidden values from an arrow function', async () => {
    class Chatty extends Person {
      pay = () => this.salary;
    }
    expect(await (await colleague()).serialize(make(Chatty, { ...bob() }))).toEqual(BOB);
  });

  it('runs the functions of an embedded on what is shown of it', async () => {
    class Printed extends Bank {
      toJSON = () => `${this.name} ${this.iban ?? '-'}`;
    }
    const row = bob({ bank: make(Printed, { name: 'B', iban: 'X1' }) });
    expect(await (await colleague()).serialize(row)).toEqual({ ...BOB, bank: 'B -' });
    expect(JSON.stringify(row.bank)).toBe('"B X1"');
  });

  it('gives an own toJSON the mask, and restores the row if it throws', async () => {
    const access = await colleague();
    const row: any = bob({ phone: '555123', toJSON: () => row.phone });
    expect(await access.serialize([row])).toEqual(['…123!']);
    row.toJSON = () => row.salary.toFixed();
    await expect(access.serialize(row)).rejects.toThrow('toFixed');
    expect([row.phone, row.toJSON()]).toEqual(['555123', '90']);
  });

  it("keeps class-transformer's decorators and options working, on the redacted values", async () => {
    class Shaped extends Person {
      @Exclude() override status: string;
      @Transform(({ value }) => value.toUpperCase()) override name: string;
      @Expose({ groups: ['long'] }) get label() {
        return `${this.name} earns ${this.salary}`;
      }
    }
    const access = await colleague();
    const row = make(Shaped, { ...bob({ status: 'in' }) });
    expect(await access.serialize(row)).toEqual({ id: 2, name: 'BOB' });
    expect(await access.serialize(row, { groups: ['long'] })).toEqual({
      id: 2,
      name: 'BOB',
      label: 'Bob earns undefined',
    });
  });

  it('fills in flags, whichever fields are open', async () => {
    @Entity()
    @Resource({ canPerform: ['delete'] })
    @FieldGroup('bare', [])
    class Note {
      @PrimaryColumn('int') id: number;
      @CanPerform('update') editable?: boolean;
    }
    const access = await accessTo(
      Note,
      'note:*:read::bare',
      'note:1:update:',
      'note:delete',
      '!note:1:delete:',
    );
    expect(await access.serialize([1, 2].map((id) => make(Note, { id })))).toEqual([
      { id: 1, editable: true, canDelete: false },
      { id: 2, editable: false, canDelete: true },
    ]);
  });
});

describe('serialize with as', () => {
  const plain = { ...bob() };

  it('is what makes a plain copy an entity', async () => {
    const access = await colleague();
    expect(await access.serialize(plain)).toEqual(plain);
    expect(await access.serialize([plain], { as: Person })).toEqual([BOB]);
    expect(await access.serialize({ data: [plain], total: 1 }, { as: Person })).toEqual({
      data: [BOB],
      total: 1,
    });
  });

  it('reaches into a wrapper that has a key of the same name as a column', async () => {
    const access = await accessTo(Person, 'person:*:read::public');
    expect(await access.serialize({ status: 'ok', data: [plain] }, { as: Person })).toEqual({
      status: 'ok',
      data: [BOB],
    });
  });

  it('judges a row of a single table by the class that its discriminator names', async () => {
    @Entity()
    @TableInheritance({ column: 'kind' })
    @Resource()
    class Item {
      @PrimaryColumn('int') id: number;
      @Column('text') kind: string;
    }
    @ChildEntity('sealed')
    class SealedItem extends Item {}
    const grant = await createGrant({ entities: [Item, SealedItem], permissionResolver: listed });
    const access = await grant.for({ permissions: ['item:read', '!sealed_item:read'] });
    const rows = [
      { id: 1, kind: 'Item' },
      { id: 2, kind: 'sealed' },
    ];
    expect(await access.serialize(rows, { as: Item })).toEqual([rows[0], { id: 2 }]);
  });
});

describe('a row that other code changes while it is being judged', () => {
  const ANN = { id: 1, name: 'Ann' };

  describe.each<[string, (row: unknown) => unknown]>([
    ['by itself', (row) => row],
    ['in a list of like rows', (row) => [row]],
  ])('%s', (_name, wrap) => {
    it.each<[string, Values, object]>([
      ['a new property', {}, {}],
      ['a new property, with options', {}, { groups: [] }],
      ['a property that was null', { team: null }, {}],
      ['a property that was null, with options', { team: null }, { groups: [] }],
    ])('does not bring along an entity that was put in %s', async (_name, values, options) => {
      const ann = make(Person, { ...ANN, ...values });
      const team = make(Team, { id: 1, people: [bob()] });
      const resolve = async () => {
        ann.team = team;
        return { id: 1 };
      };
      const grant = await createGrant({
        entities: [Person],
        permissionResolver: listed,
        scopeResolver: { resolve },
      });
      const access = await grant.for({ id: 1, permissions: ['person:*:read:mine'] });
      expect(await access.serialize(wrap(ann), options)).toEqual(wrap(ANN));
      expect(ann.team).toBe(team);
    });
  });
});
