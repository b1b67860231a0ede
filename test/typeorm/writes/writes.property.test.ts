import { expect, it } from '@jest/globals';
import * as fc from 'fast-check';
import { actor, FieldGroup, Scope } from 'nestjs-grant';
import { Column, Entity, ManyToOne, PrimaryColumn, type Relation } from 'typeorm';
import { forbidden, useApp } from './support.js';

@Entity()
class Crew {
  @PrimaryColumn() id: number;
  @Column() leadId: number;
}

@Entity()
@Scope<Job>('own', { ownerId: actor('id') })
@Scope<Job>('cheap', { cost: { lt: 5 } })
@Scope<Job>('unowned', { OR: [{ ownerId: null }, { NOT: { cost: { gte: 2 } } }] })
@Scope<Job>('led', { crew: { leadId: actor('id') } })
@Scope<Job>('own_led', { cost: { ne: 9 } }, { inherits: ['own', 'led'] })
@FieldGroup<Job>('costs', ['cost'])
class Job {
  @PrimaryColumn() id: number;
  @Column({ type: 'int', nullable: true }) ownerId: number | null;
  @Column({ type: 'int', nullable: true, default: 4 }) cost: number | null;
  @Column({ type: 'int', nullable: true }) crewId: number | null;
  @ManyToOne(() => Crew) crew: Relation<Crew>;
}

const app = useApp(
  [Crew, Job],
  () => app.repo(Crew).insert([1, 2].map((id) => ({ id, leadId: id }))),
  {
    permissionResolver: { resolve: (who: { permissions: string[] }) => who.permissions },
  },
);
const jobs = () => app.repo(Job);

const COLUMNS = ['ownerId', 'cost', 'crewId'] as const;
const values = {
  ownerId: fc.constantFrom(1, 2, null),
  cost: fc.constantFrom(1, 4, 9, null),
  crewId: fc.constantFrom(1, 2, null),
};
const scope = fc.constantFrom('always', 'own', 'cheap', 'unowned', 'led', 'own_led');
const allow = fc
  .tuple(
    fc.constantFrom('*', '*', 'create', 'update', 'delete'),
    scope,
    fc.constantFrom('', '', '', ':costs'),
  )
  .map(([action, name, group]) => `job:*:${action}:${name}${group}`);
const deny = fc
  .tuple(fc.constantFrom('create', 'update', 'delete'), scope)
  .map(([action, name]) => `!job:*:${action}:${name}`);

const asSql = (set: object) =>
  Object.fromEntries(Object.entries(set).map(([name, value]) => [name, () => String(value)]));
const forms: Record<string, (id: number, set: object) => Promise<unknown>> = {
  save: (id, set) => jobs().save({ id, ...set }),
  'save of two': (id, set) => jobs().save([id, (id % 3) + 1].map((each) => ({ id: each, ...set }))),
  update: (id, set) => jobs().update(id, set),
  'update by SQL': (id, set) => jobs().update(id, asSql(set)),
  updateAll: (_id, set) => jobs().updateAll(set),
  upsert: (id, set) =>
    jobs().upsert(
      [id, 5].map((each) => ({ id: each, ...set })),
      ['id'],
    ),
  insert: (_id, set) =>
    jobs().insert([
      { id: 5, ...set },
      { id: 6, ...asSql(set) },
    ]),
  delete: (id) => jobs().delete(id),
  deleteAll: () => jobs().deleteAll(),
  remove: (id) => jobs().remove(jobs().create({ id })),
};

const scenario = fc.record({
  rows: fc.array(fc.record(values), { minLength: 3, maxLength: 3 }),
  allows: fc.array(allow, { minLength: 1, maxLength: 3 }),
  denies: fc.array(deny, { maxLength: 1 }),
  form: fc.constantFrom(...Object.keys(forms)),
  id: fc.integer({ min: 1, max: 4 }),
  set: fc
    .record(values, { requiredKeys: [] })
    .map((set) => ({ ...set }))
    .filter((set) => Object.keys(set).length > 0),
});

it('a write stores only what access.check permits before and after it, and a refusal stores nothing', async () => {
  const seen = { refused: 0, changed: 0 };
  const all = async () =>
    new Map(
      (await app.system(() => jobs().find({ relations: { crew: true } }))).map((job) => [
        job.id,
        job,
      ]),
    );
  const property = fc.asyncProperty(scenario, async ({ rows, allows, denies, form, id, set }) => {
    await app.system(async () => {
      await jobs().deleteAll();
      await jobs().insert(rows.map((row, index) => ({ id: index + 1, ...row })));
    });
    const who = { id: 1, permissions: ['job:*:read:always', ...allows, ...denies] };
    const access = await app.grant.for(who);
    // Denies judge a row as it was, so they do not count against what it has become.
    const granted = await app.grant.for({ id: 1, permissions: allows });
    const before = await all();
    const error = await app
      .as(who, () => forms[form](id, set))
      .then(
        () => undefined,
        (reason: unknown) => reason,
      );
    const after = await all();

    if (error) {
      seen.refused++;
      expect(error).toMatchObject(forbidden);
      expect(after).toEqual(before);
    }
    for (const key of new Set([...before.keys(), ...after.keys()])) {
      const [old, now] = [before.get(key), after.get(key)];
      const changed = COLUMNS.filter((column) => old?.[column] !== now?.[column]);
      if (changed.length === 0) continue;
      seen.changed++;
      expect(await access.check(old ? (now ? 'update' : 'delete') : 'create', (old ?? now)!)).toBe(
        true,
      );
      if (!old || !now) continue;
      expect(await granted.check('update', now)).toBe(true);
      expect(access.fields('update', old).visible).toEqual(expect.arrayContaining(changed));
    }

    // The other way round: a permitted write of one row is not lost.
    const old = before.get(id);
    if (old && ['delete', 'remove'].includes(form))
      expect(!after.has(id)).toBe(await access.check('delete', old));
    if (
      !old ||
      !['save', 'update'].includes(form) ||
      allows.some((text) => text.endsWith(':costs'))
    )
      return;
    const wanted = Object.assign(new Job(), old, set);
    wanted.crew = (wanted.crewId && { id: wanted.crewId, leadId: wanted.crewId }) as never;
    expect(!error).toBe(
      (await access.check('update', old)) && (await granted.check('update', wanted)),
    );
    if (!error) expect(after.get(id)).toMatchObject(set);
  });
  await fc.assert(property, { seed: 2026, numRuns: 300 });
  expect(Math.min(seen.refused, seen.changed)).toBeGreaterThan(40);
});
