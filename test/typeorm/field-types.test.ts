// A column that is visible on only some rows keeps its type, whatever the statement does with it.
import { inspect } from 'node:util';
import { describe, expect, it } from '@jest/globals';
import { actor, Rbac } from 'nestjs-grant';
import { Column, Entity, ManyToOne, PrimaryColumn, type Relation } from 'typeorm';
import { dialect } from '../support/database.js';
import { on, useApp } from './writes/support.js';

const isMysql = dialect === 'mysql';

@Entity()
class Team {
  @PrimaryColumn() id: number;
  @Column() leadId: number;
  @Column() title: string;
}

@Entity()
@Rbac<Player>({
  roles: {
    everyone: { actions: ['read'], fields: ['ownerId', 'team'] },
    owner: { actions: ['read'], scope: { ownerId: actor('id') } },
    lead: { actions: ['read'], scope: { team: { leadId: actor('id') } } },
  },
})
class Player {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
  @ManyToOne(() => Team) team: Relation<Team>;
  @Column('int', { nullable: true }) score: number | null;
  @Column('smallint', { nullable: true }) age: number | null;
  @Column(isMysql ? 'float' : 'real', { nullable: true }) ratio: number | null;
  @Column(isMysql ? 'year' : 'int', { nullable: true }) season: number | null;
  @Column('decimal', { precision: 6, scale: 2, nullable: true }) fee: string | null;
  @Column('simple-enum', { enum: ['low', 'high'], nullable: true }) grade: string | null;
}

const COLUMNS = ['score', 'age', 'ratio', 'season', 'fee', 'grade'];
const app = useApp([Team, Player], async () => {
  await app.repo(Team).insert([1, 2].map((id) => ({ id, leadId: id, title: `team ${id}` })));
  const rows = [1, 1, 2].map((ownerId, index) => ({
    id: index + 1,
    ownerId,
    team: { id: ownerId },
    score: [10, 9, 4242][index],
    age: 20 + index,
    ratio: [1.1, 0.7, 9][index],
    season: 2020 + index,
    fee: `${index}.50`,
    grade: index === 1 ? 'high' : 'low',
  }));
  await app.repo(Player).insert(rows);
});
const runQuery = (sql: string) => app.dataSource.query(sql);
const createJoin = () =>
  app
    .repo(Player)
    .createQueryBuilder('p')
    .innerJoin('p.team', 't')
    .orderBy('t.title')
    .addOrderBy('p.id');

const READS: Record<string, (column: string) => Promise<unknown>> = {
  'MAX and MIN': (it) => runQuery(`SELECT MAX(${it}) AS a, MIN(${it}) AS b FROM player`),
  'a grouped MAX': (it) => runQuery(`SELECT MAX(${it}) AS a FROM player GROUP BY id ORDER BY id`),
  'GROUP BY': (it) => runQuery(`SELECT ${it} FROM player GROUP BY ${it} ORDER BY ${it}`),
  DISTINCT: (it) => runQuery(`SELECT DISTINCT ${it} FROM player ORDER BY 1`),
  'a window': (it) => runQuery(`SELECT MAX(${it}) OVER () AS a FROM player`),
  'a sort by it': (it) => runQuery(`SELECT id FROM player ORDER BY ${it}`),
  'a raw sort on a join': (it) => createJoin().select(`p.${it}`, 'a').getRawMany(),
  'MAX of a subquery': (it) =>
    app
      .builder()
      .select('MAX(s.a)', 'a')
      .from((inner) => inner.select(`p.${it}`, 'a').from(Player, 'p'), 's')
      .getRawMany(),
  'entities sorted on a join': async (it) =>
    (await createJoin().getMany()).map((player) => player[it as keyof Player] ?? null),
};

describe.each(['owner', 'lead'])('for the %s', (role) => {
  const asUser = <T>(work: () => T) => app.as({ id: 1, roles: [role] }, work);

  it.each(Object.keys(READS))(
    '%s returns what it would if hidden values were NULL',
    async (name) => {
      const readAll = () => Promise.all(COLUMNS.map(READS[name]));
      const actual = await asUser(readAll);
      const expected = await app.system(async () => {
        await app.repo(Player).update(3, Object.fromEntries(COLUMNS.map((it) => [it, null])));
        return readAll();
      });
      expect(actual).toEqual(expected);
    },
  );

  on('mysql')('an error does not quote a hidden value', async () => {
    const sql = `SELECT MAX(score) AS a FROM player WHERE score > 0 AND IF(score > 10, UUID_TO_BIN(score), 1)`;
    const outcome = await asUser(() => runQuery(sql)).catch((error: unknown) => inspect(error));
    expect(JSON.stringify(outcome)).not.toContain('4242');
    const locked = 'SELECT score FROM player WHERE score > 9 ORDER BY score FOR UPDATE';
    expect(await asUser(() => runQuery(locked))).toEqual([{ score: 10 }]);
  });
});
