// Callers whose rules have the same shape share the work of putting them into a statement.
import { setImmediate as tick } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import * as fc from 'fast-check';
import { actor, CanPerform, Rbac, tenant } from 'nestjs-grant';
import { Column, Entity, JoinTable, ManyToMany, PrimaryColumn } from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';

@Entity()
@Rbac<Tag>({
  roles: { authenticated: { actions: ['read'], scope: { id: { in: actor('tags') } } } },
})
class Tag {
  @PrimaryColumn() id: number;
}

@Entity()
@Rbac<Memo>({
  roles: {
    reader: {
      actions: ['read'],
      fields: ['ownerId', 'desk', { field: 'text', when: { ownerId: actor('id') } }],
    },
    deputy: {
      actions: ['read'],
      fields: ['ownerId', 'desk', { field: 'note', when: { ownerId: actor('bossId') } }],
    },
    clerk: { actions: ['read', 'update'], scope: { desk: tenant() } },
    tagger: { actions: ['read'], scope: { tags: { some: { id: actor('id') } } } },
  },
})
class Memo {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
  @Column() desk: string;
  @Column() text: string;
  @Column() note: string;
  @ManyToMany(() => Tag) @JoinTable() tags: Tag[];
  @CanPerform('update') canUpdate?: boolean;
}

@Entity()
@Rbac<Lamp>({ roles: { authenticated: { actions: ['read'], scope: { lit: actor('lit') } } } })
class Lamp {
  @PrimaryColumn() id: number;
  @Column() lit: boolean;
}

const DESKS = ['a', 'A', "b'", 'é'];
const TAGS = [1, 2, 3];
const MEMOS = [1, 2, 3, 4, 5, 6].map((id) => ({
  id,
  ownerId: (id % 3) + 1,
  desk: DESKS[id % 4],
  text: `text ${id}`,
  note: `note ${id}`,
  tags: TAGS.filter((tag) => id % (tag + 1) === 0).map((tag) => ({ id: tag })),
}));

let app: DataApp;
beforeAll(async () => {
  app = await startDataApp([Tag, Memo, Lamp]);
  await app.system(async () => {
    await app.repo(Tag).insert(TAGS.map((id) => ({ id })));
    await app.repo(Memo).save(structuredClone(MEMOS));
  });
});
afterAll(() => app.close());

const person = fc.constantFrom(1, 2, 3, 2 ** 40, undefined);
const callers = fc.record({
  id: person,
  bossId: person,
  tags: fc.subarray(TAGS),
  desk: fc.constantFrom(...DESKS, undefined),
  roles: fc.subarray(['reader', 'deputy', 'clerk', 'tagger']),
});

function expected({ id, bossId, tags, desk, roles }: any) {
  return MEMOS.flatMap((memo) => {
    const canUpdate = roles.includes('clerk') && memo.desk === desk;
    const isWhole = canUpdate || (roles.includes('tagger') && memo.tags.some((it) => it.id === id));
    if (!isWhole && !roles.includes('reader') && !roles.includes('deputy')) return [];
    const shows = (role: string, owner: unknown) =>
      isWhole || (roles.includes(role) && memo.ownerId === owner);
    return {
      ...memo,
      text: shows('reader', id) ? memo.text : undefined,
      note: shows('deputy', bossId) ? memo.note : undefined,
      tags: memo.tags.filter((tag) => tags.includes(tag.id)),
      canUpdate,
    };
  });
}

it('gives each caller their own rows, fields and flags, whoever sent the statement before', () =>
  fc.assert(
    fc.asyncProperty(callers, async (who) => {
      const find = () =>
        app
          .repo(Memo)
          .find({ relations: { tags: true }, order: { id: 'ASC', tags: { id: 'ASC' } } });
      expect(await app.grant.runAs(who, find, { tenant: who.desk })).toEqual(expected(who));
    }),
    { seed: 17, numRuns: 300, endOnFailure: true, includeErrorInReport: true },
  ));

it('tells apart two builders that write the same SQL', async () => {
  const reader = { id: 2, tags: TAGS, roles: ['reader'] };
  const first = (build: (builder: any) => any) =>
    app.as(reader, () => build(app.repo(Memo).createQueryBuilder('m').where('m.id = 4')).getOne());
  const builds = [
    (builder: any) => builder.leftJoinAndSelect('m.tags', 't').orderBy('t.id'),
    (builder: any) => builder.leftJoinAndMapMany('m.labels', 'm.tags', 't').orderBy('t.id'),
  ];
  const sent = await app.record(async () => {
    expect((await first(builds[0])).tags).toEqual([{ id: 1 }, { id: 3 }]);
    expect((await first(builds[1])).labels).toEqual([{ id: 1 }, { id: 3 }]);
  });
  expect(sent[0]).toBe(sent[1]);
  expect(await first((builder) => builder.select(['m.text']))).toEqual({
    text: 'text 4',
    canUpdate: false,
  });
  expect(await first((builder) => builder.select(['m.text', 'm.id']))).toEqual({
    id: 4,
    text: 'text 4',
    canUpdate: false,
  });
});

it('keeps nothing of the caller for whom a statement was first prepared', async () => {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc') as () => void;
  const send = async () => {
    const who = { id: 1, tags: [1], roles: ['reader', 'tagger'] };
    const builder = app.repo(Memo).createQueryBuilder('kept').leftJoinAndSelect('kept.tags', 't');
    expect(await app.as(who, () => builder.getMany())).toHaveLength(6);
    return [new WeakRef(who), new WeakRef(builder)];
  };
  const references = await send();
  // A pool remembers the context of its last use.
  await app.as({ id: 2, tags: [] }, () => app.repo(Tag).count());
  await tick();
  collect();
  expect(references.map((reference) => reference.deref())).toEqual([undefined, undefined]);
});

it("gives each caller the rows of their own flag's value", async () => {
  await app.system(() => app.repo(Lamp).insert([0, 1].map((id) => ({ id, lit: id === 1 }))));
  for (const lit of [true, false, true])
    expect(await app.as({ lit }, () => app.repo(Lamp).find())).toEqual([{ id: Number(lit), lit }]);
});
