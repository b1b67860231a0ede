import { randomBytes } from 'node:crypto';
import { describe, expect, it } from '@jest/globals';
import { actor, CanPerform, FieldGroup, Rbac, Scope } from 'nestjs-grant';
import {
  BeforeInsert,
  BeforeUpdate,
  Column,
  CreateDateColumn,
  DeleteDateColumn,
  Entity,
  ManyToOne,
  PrimaryColumn,
  UpdateDateColumn,
  VersionColumn,
  type DeepPartial,
  type Relation,
} from 'typeorm';
import { dialect } from '../../support/database.js';
import { itWithReturning, on, throughJson, useApp } from './support.js';

const salted = {
  to: (value?: string | null) => value && `${randomBytes(4).toString('hex')}:${value}`,
  from: (value: string | null) => value && value.slice(9),
};

class Address {
  @Column({ default: '' }) city: string;
  @Column({ type: 'varchar', nullable: true }) street: string | null;
}

@Entity()
@Rbac({ roles: { authenticated: { actions: ['read'] } } })
class Desk {
  @PrimaryColumn() id: number;
}

@Entity()
@Scope<Person>('own', { ownerId: actor('id') })
@FieldGroup<Person>('card', ['iban'], {
  mask: ['iban'],
  maskWith: (value) => `…${String(value).slice(-2)}`,
})
@FieldGroup<Person>('staff', '*', {
  except: ['notes', 'rating', 'address.street', 'iban', 'lockerId', 'token'],
  mask: ['salary', 'phone'],
})
@Rbac<Person>({
  roles: {
    viewer: [
      { actions: ['read'], fieldGroup: 'staff' },
      { actions: ['read'], fieldGroup: 'card' },
    ],
    namer: { actions: ['update'], fields: ['name'] },
    editor: { actions: ['update', 'create'] },
    self: { actions: ['read'], scope: 'own' },
    joiner: { actions: ['create'], scope: 'own', fields: ['name'] },
  },
})
class Person {
  @PrimaryColumn() id: number;
  @Column() name: string;
  @Column() ownerId: number;
  @Column({ default: 'junior' }) grade: string;
  @Column({ default: 3 }) rating: number;
  @Column({ default: 'k9', insert: false, update: false }) token: string;
  @Column({ type: 'int', nullable: true }) salary: number | null;
  @Column({ type: 'varchar', nullable: true }) phone: string | null;
  @Column({ type: 'varchar', nullable: true }) iban: string | null;
  @Column({ type: 'varchar', nullable: true, unique: true }) notes: string | null;
  @Column({ type: 'varchar', nullable: true }) slug: string | null;
  @Column({ type: 'varchar', nullable: true, transformer: salted }) motto: string | null;
  @Column({ type: 'simple-json', nullable: true }) settings: { theme: string } | null;
  @Column({ type: 'decimal', precision: 6, scale: 2, default: 0 }) hours: string;
  @Column(() => Address) address: Address;
  @Column({ type: 'int', nullable: true }) deskId: number | null;
  @ManyToOne(() => Desk) desk: Relation<Desk> | null;
  @Column({ type: 'int', nullable: true }) lockerId: number | null;
  @ManyToOne(() => Desk) locker: Relation<Desk> | null;
  @CreateDateColumn() createdAt: Date;
  @UpdateDateColumn() updatedAt: Date;
  @VersionColumn() version: number;
  @DeleteDateColumn() deletedAt: Date | null;
  @CanPerform('update') canUpdate?: boolean;

  @BeforeInsert()
  @BeforeUpdate()
  makeSlug() {
    if (this.name) this.slug = this.name.toLowerCase();
  }
}

const secrets = {
  salary: 900,
  phone: null,
  iban: 'DE42',
  notes: 'late',
  rating: 1,
  address: { city: 'Oslo', street: 'Main' },
  lockerId: 2,
};
const app = useApp([Desk, Person], async () => {
  await app.repo(Desk).insert([{ id: 1 }, { id: 2 }]);
  await people().insert([
    {
      id: 1,
      name: 'Ann',
      ownerId: 1,
      deskId: 1,
      motto: 'go',
      settings: { theme: 'dark' },
      hours: '7.50',
      ...secrets,
    },
    { id: 2, name: 'Bob', ownerId: 2, salary: 500 },
  ]);
});
const people = () => app.repo(Person);
const ann = () => app.stored(Person, { id: 1 });
const namer = { id: 9, roles: ['viewer', 'namer'] };
const editor = { id: 9, roles: ['viewer', 'editor'] };
const load = (id = 1) => people().findOneByOrFail({ id });

type Put = (body: DeepPartial<Person> & { id: number }) => Promise<unknown>;
const puts: [string, Put][] = [
  ['save', (body) => people().save(body)],
  ['save of create()', (body) => people().save(people().create(body))],
  ['preload', async (body) => people().save((await people().preload(body))!)],
  ['merge', async (body) => people().save(people().merge(await load(body.id), body))],
  ['Object.assign', async (body) => people().save(Object.assign(await load(body.id), body))],
  ['update', (body) => people().update(body.id, body)],
  ['update by criteria', (body) => people().update({ ownerId: body.id }, body)],
  ['upsert', (body) => people().upsert(body, ['id'])],
];

describe.each(puts)('a PUT by %s', (_name, put) => {
  it.each(['a caller with one field', 'a caller with all', 'the system'])(
    'of what a GET gave, from %s, stores no mask and loses nothing',
    async (who) => {
      const body = { ...throughJson(await app.as(namer, load)), name: 'Anna' };
      expect(body).toMatchObject({ salary: '***', iban: '…42', phone: null, canUpdate: true });
      const before = await ann();
      await (who === 'the system'
        ? app.system(() => put(body))
        : app.as(who.endsWith('all') ? editor : namer, () => put(body)));
      expect(await ann()).toMatchObject({
        ...secrets,
        name: 'Anna',
        motto: 'go',
        settings: before!.settings,
        deskId: 1,
      });
    },
  );

  it('names each field that may not be changed', async () => {
    const body = {
      id: 1,
      name: 'Anna',
      grade: 'boss',
      settings: { theme: 'light' },
      address: { city: 'Rome' },
    };
    const { message, fields } = await app.refused(namer, () => put(body));
    expect([...fields!].sort()).toEqual(['address.city', 'grade', 'settings']);
    expect(message).toContain('grade');
    await app.as(editor, () => put(body));
    expect(await ann()).toMatchObject({ grade: 'boss', address: { city: 'Rome', street: 'Main' } });
  });

  it.each<[string, object, object]>([
    ['hidden', { notes: 'late' }, { notes: 'early' }],
    ['masked', { salary: 900 }, { salary: 901 }],
    ['embedded', { address: { street: 'Main' } }, { address: { street: 'Side' } }],
    ['hidden foreign key', { lockerId: 2 }, { lockerId: 1 }],
  ])('answers a right and a wrong guess at a %s value alike', async (_kind, right, wrong) => {
    const first = await app.refused(namer, () => put({ id: 1, ...right }));
    const second = await app.refused(namer, () => put({ id: 1, ...wrong }));
    expect(first.message).toBe(second.message);
  });

  it('cannot tell whether a hidden field is NULL', async () => {
    expect((await app.refused(namer, () => put({ id: 2, notes: null }))).fields).toEqual(['notes']);
  });

  it('writes a real value over a mask', async () => {
    await app.as(editor, () => put({ id: 1, salary: 1000, iban: null }));
    expect(await ann()).toMatchObject({ salary: 1000, iban: null });
  });
});

describe('a field limit', () => {
  it.each<[string, () => Promise<unknown>]>([
    ['null on the relation', () => people().save({ id: 1, desk: null })],
    [
      'null on the relation of a loaded row',
      async () => people().save(Object.assign(await load(), { desk: null })),
    ],
    ['another row on the relation', () => people().save({ id: 1, desk: { id: 2 } })],
    ['an update of the relation', () => people().update(1, { desk: { id: 2 } })],
    ['the relation builder', () => app.builder().relation(Person, 'desk').of(1).set(null)],
  ])('covers a foreign key that is set by %s', async (_name, write) => {
    expect((await app.refused(namer, write)).fields).toEqual(['deskId']);
    await app.as(editor, write);
    expect((await ann())!.deskId).not.toBe(1);
  });

  it('lets a row be saved with the relations that were joined, though a key is hidden', async () => {
    await app.as(namer, async () => {
      const rows = await people().find({ relations: { desk: true, locker: true } });
      await people().save(rows.map((row) => Object.assign(row, { name: 'Same' })));
    });
    expect(await ann()).toMatchObject({ name: 'Same', lockerId: 2, deskId: 1 });
  });

  it('spares what listeners set, but not a value that the caller gave them', async () => {
    await app.as(namer, async () => people().save(Object.assign(await load(), { name: 'Anna' })));
    expect(await ann()).toMatchObject({ slug: 'anna', version: 2 });
    const forged = async () =>
      people().save(Object.assign(await load(), { name: 'Annie', slug: 'admin' }));
    expect((await app.refused(namer, forged)).fields).toEqual(['slug']);
  });

  it('spares defaults and pinned columns on a create', async () => {
    const joiner = { id: 7, roles: ['joiner'] };
    await app.as(joiner, () =>
      people().save(
        people().create({ id: 3, name: 'Cy', ownerId: 7, grade: 'junior', notes: null }),
      ),
    );
    await app.as(joiner, () => people().insert({ id: 4, name: 'Di', ownerId: 7 }));
    expect(await app.stored(Person, { id: 3 })).toMatchObject({ ownerId: 7, slug: 'cy' });
    const rows = [
      { id: 5, name: 'Ed', ownerId: 7 },
      { id: 6, name: 'Flo', ownerId: 7, grade: 'boss' },
    ];
    expect((await app.refused(joiner, () => people().insert(rows))).fields).toEqual(['grade']);
  });

  it('covers the key and the creation date', async () => {
    expect((await app.refused(namer, () => people().update(1, { id: 5 }))).fields).toEqual(['id']);
    expect(
      (await app.refused(namer, () => people().update(1, { createdAt: new Date(1e12) }))).fields,
    ).toEqual(['createdAt']);
    expect(await app.as(editor, () => people().update(1, { id: 5 }))).toMatchObject({
      affected: 1,
    });
  });

  it('is lifted by withFields for those fields alone', async () => {
    const lifted = (values: object) =>
      app.grant.withFields(Person, ['notes'], () => people().update(1, values));
    await app.as(namer, () => lifted({ notes: 'fine' }));
    expect((await ann())!.notes).toBe('fine');
    expect((await app.refused(namer, () => lifted({ notes: 'x', grade: 'boss' }))).fields).toEqual([
      'grade',
    ]);
  });

  it('lets a row that was loaded whole be saved', async () => {
    for (const whole of [() => app.grant.withAllFields(load), () => app.system(load)])
      await app.as(namer, async () =>
        people().save(Object.assign(await whole(), { name: randomBytes(3).toString('hex') })),
      );
    expect(await ann()).toMatchObject({ ...secrets, version: 3 });
  });

  it('does not let an update delete', async () => {
    expect(
      (await app.refused(editor, () => people().update(1, { deletedAt: new Date() }))).fields,
    ).toEqual(['deletedAt']);
    await app.refused(editor, () => people().save({ id: 1, deletedAt: new Date() }));
  });
});

describe('a hidden column', () => {
  it.each<[string, () => Promise<unknown>]>([
    ['update criteria', () => people().update({ notes: 'late' }, { name: 'x' })],
    ['criteria on a mask', () => people().update({ salary: 900 }, { name: 'x' })],
    [
      'hand-written criteria',
      () => people().createQueryBuilder().update().set({ name: 'x' }).where('rating < 2').execute(),
    ],
    ['a SET expression', () => people().update(1, { name: () => 'notes' })],
    ['increment', () => people().increment({ id: 1 }, 'salary', 1)],
  ])('cannot be read by %s', async (_name, write) => {
    await app.refused(editor, write);
    await app.system(() => people().delete(2));
    await app.as({ id: 1, roles: ['self', 'editor'] }, write);
    expect((await ann())!.version).toBe(2);
  });

  it('cannot be read by an expression in an upsert', async () => {
    await app.refused(editor, () => people().upsert({ id: 1, name: () => 'notes' }, ['id']));
    await app.as(editor, () => people().upsert({ id: 1, name: () => "upper('a')" }, ['id']));
    expect((await ann())!.name).toBe('A');
  });

  on('postgres')('cannot be read through the whole row', async () => {
    await app.refused(editor, () => people().update(1, { name: () => `concat('', person)` }));
  });

  it('cannot be guessed through the key of an upsert', async () => {
    const upsert = () =>
      app
        .builder()
        .insert()
        .into(Person)
        .values({ notes: 'late', name: 'Found' })
        .orUpdate(['name'], ['notes'])
        .updateEntity(false)
        .execute();
    await app.refused(namer, upsert);
    await app.as(editor, upsert);
    expect((await ann())!.name).toBe('Found');
  });

  it('is not among the values that a write reads back', async () => {
    const fresh = (id: number) => ({ id, name: 'New', ownerId: 9 });
    const given = fresh(4);
    const results = await app.as(editor, async () => [
      await people().save(fresh(3)),
      await people().insert(given),
      given,
      await people().upsert(fresh(5), ['id']),
      await people().upsert(fresh(1), ['id']),
      await people().save({ id: 2, name: 'Rob' }),
    ]);
    expect(JSON.stringify(results)).toContain('junior');
    expect(JSON.stringify(results)).not.toMatch(/"rating":\d|"notes"|"street"|"salary":\d/);
  });

  it.each(['save', 'insert'] as const)(
    'is not put in place of a value that %s does not write',
    async (method) => {
      const given = { id: 3, name: 'Cy', ownerId: 9, token: 'mine' };
      const result = await app.as(editor, () => people()[method as 'insert'](given));
      expect(JSON.stringify([given, result])).not.toContain('k9');
      expect(await app.stored(Person, { id: 3 })).toMatchObject({ token: 'k9' });
    },
  );

  it('survives a second save of what a save returned', async () => {
    await app.as(editor, async () => {
      const saved = await people().save({ id: 1, name: 'Anna' });
      await people().save(Object.assign(saved, { name: 'Annie' }));
    });
    expect(await ann()).toMatchObject({ ...secrets, name: 'Annie', deskId: 1 });
  });

  itWithReturning('is NULL in RETURNING', async () => {
    const inserted = await app.as(editor, () =>
      people()
        .createQueryBuilder('p')
        .insert()
        .values({ id: 3, name: 'Cy', ownerId: 9 })
        .returning('*')
        .execute(),
    );
    expect(inserted.raw).toMatchObject([{ name: 'Cy', rating: null }]);
    const upserted = await app.as(editor, () =>
      people().upsert(
        { id: 1, name: 'Anna' },
        { conflictPaths: ['id'], returning: ['name', 'notes'] },
      ),
    );
    expect(upserted.raw).toMatchObject([{ name: 'Anna', notes: null }]);
    if (dialect !== 'postgres') return;
    const updated = await app.as(editor, () =>
      people()
        .createQueryBuilder()
        .update()
        .set({ name: 'A' })
        .where({ id: 1 })
        .returning('name, salary, upper(notes) AS loud')
        .execute(),
    );
    expect(updated.raw).toEqual([{ name: 'A', salary: null, loud: null }]);
  });

  on('postgres')('is not quoted by a database error', async () => {
    const error: unknown = await app
      .as(editor, () => people().update(1, { name: null as never }))
      .catch((reason: unknown) => reason);
    expect(error).toMatchObject({ code: '23502' });
    expect(JSON.stringify(error)).not.toMatch(/\blate\b/);
  });
});

describe('a remembered mask', () => {
  it.each<[string, (person: Person) => Promise<unknown>]>([
    ['save', (person) => people().save(person)],
    ['update', (person) => people().update(1, person)],
    ['upsert', (person) => people().upsert(person, ['id'])],
  ])('is not stored by %s, though the value changed meanwhile', async (_name, write) => {
    for (const run of [app.system, (work: () => Promise<unknown>) => app.as(editor, work)]) {
      await app.reset();
      const person = await app.as(editor, load);
      await app.system(() => people().update(1, { iban: 'NO77', phone: '555' }));
      await run(() => write(Object.assign(person, { name: 'Anna' })));
      expect(await ann()).toMatchObject({ name: 'Anna', iban: 'NO77', phone: '555', salary: 900 });
      expect(person).toMatchObject({ iban: '…42', salary: '***' });
      expect(person.notes).toBeUndefined();
    }
  });

  it.each(['save', 'insert'] as const)('is left out of a copy made by %s', async (method) => {
    await app.as(editor, async () => {
      const copy = Object.assign(await load(), { id: 3 });
      await (method === 'save' ? people().save(copy) : people().insert(copy));
    });
    expect(await app.stored(Person, { id: 3 })).toMatchObject({
      name: 'Ann',
      iban: null,
      salary: null,
    });
  });
});
