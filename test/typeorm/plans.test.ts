import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import * as library from 'nestjs-grant';
import { Column, Entity, In, Index, Like, MoreThan, PrimaryColumn } from 'typeorm';
import { formsOf } from '../bench/by-hand.mjs';
import { defineLibrary, fillLibrary, JOINER, queriesOf, userOf } from '../bench/library.mjs';
import { startDataApp, type DataApp } from '../support/app.js';
import { dialect, server } from '../support/database.js';

// PostgreSQL would rather read a small table whole.
const DOCS = dialect === 'postgres' ? 100_000 : 20_000;
const RULES = ['own', 'membership', 'either', 'wide', 'tenant', 'deny', 'parent', 'permitted'];
const QUERIES = ['list', 'page', 'count', 'byId', 'joined', 'update', 'delete'];

const { actor, Rbac } = library;

@Entity()
@Rbac<Letter>({
  roles: {
    authenticated: {
      actions: ['read'],
      scope: {
        OR: [{ from: actor('id') }, { to: actor('name') }, { box: { in: actor('boxes') } }],
      },
    },
  },
})
class Letter {
  @PrimaryColumn() id: number;
  @Index() @Column('uuid') from: string;
  @Index() @Column() to: string;
  @Index() @Column() box: string;
}

type Sent = [sql: string, parameters?: unknown[]];
let app: DataApp;
let queries: any;
let Doc: any;

beforeAll(async () => {
  const classes = defineLibrary(library);
  app = await startDataApp([...classes.entities, Letter]);
  await app.system(() => fillLibrary(app.dataSource, DOCS));
  ({ Doc } = classes);
  queries = queriesOf(app.dataSource, classes);
});
afterAll(() => app.close());

const byHand = (rule: string, query: string, user: object) =>
  app.system(() =>
    queries[query](rule, user, (alias: string) => {
      const forms = formsOf(rule, query, dialect, alias);
      return forms.exists ?? forms['exists of exists'];
    }),
  );

async function statementsOf(work: () => Promise<unknown>): Promise<Sent[]> {
  const { logger } = app.dataSource;
  const { logQuery } = logger;
  const sent: Sent[] = [];
  logger.logQuery = (sql, parameters) =>
    void sent.push([sql, [...((parameters as unknown[]) ?? [])]]);
  await work().finally(() => (logger.logQuery = logQuery));
  return sent.filter(([sql]) => /^(SELECT|UPDATE|DELETE) .*(doc|note|letter)/s.test(sql));
}

/** The steps of a statement's plan that go through all of `doc` or `note`, the two large tables. */
async function scansOf([sql, parameters]: Sent): Promise<unknown[]> {
  const explain = (words: string): Promise<any[]> =>
    app.system(() => app.dataSource.query(`${words} ${sql}`, parameters));
  if (dialect === 'mysql')
    return (await explain('EXPLAIN FORMAT=TRADITIONAL')).filter(({ rows }) => rows > DOCS / 4);
  if (dialect === 'postgres')
    return (await explain('EXPLAIN')).filter((step) =>
      /Seq Scan on (doc|note)/.test(step['QUERY PLAN']),
    );
  return (await explain('EXPLAIN QUERY PLAN')).filter(({ detail }) =>
    /^SCAN (?!CONSTANT|json_each|\(subquery)/.test(detail),
  );
}

describe.each([...RULES, 'joiner'])('the rule "%s"', (rule) => {
  it.each(QUERIES)('selects what the SQL by hand selects: %s', async (query) => {
    const answers = [];
    for (const id of rule === 'joiner' ? [JOINER] : [8, 77, 102]) {
      const user = userOf(id, rule);
      const answer = await app.as(user, () => queries[query](rule, user));
      expect(answer).toEqual(await byHand(rule, query, user));
      answers.push(answer);
    }
    if (query !== 'byId') expect(answers.flat().some(Boolean)).toBe(true);
  });
});

describe('a page', () => {
  const docs = () => app.repo<any>(Doc);
  const builder = () => docs().createQueryBuilder('d');
  const many = Array.from({ length: 200 }, (_, index) => index % 3 === 0);
  const PAGES: Record<string, (take?: number, skip?: number) => Promise<any[]>> = {
    'by the key': (take, skip) => docs().find({ order: { id: 'DESC' }, take, skip }),
    'by a text and the key': (take, skip) =>
      docs().find({ order: { archived: 'DESC', title: 'ASC', id: 'ASC' }, take, skip }),
    'with alternatives': (take, skip) =>
      docs().find({
        where: [{ archived: true }, { id: MoreThan(DOCS / 2), title: Like('title%') }],
        order: { id: 'ASC' },
        take,
        skip,
      }),
    'with many values': (take, skip) =>
      docs().find({ where: { archived: In(many) }, order: { id: 'ASC' }, take, skip }),
    'by a label': (take, skip) =>
      builder()
        .select('d.id', 'id')
        .addSelect('d.teamId', 'title')
        .orderBy(app.dataSource.driver.escape('title'), 'DESC')
        .addOrderBy('d.id')
        .limit(take)
        .offset(skip)
        .getRawMany(),
    'with a list of values': (take, skip) =>
      builder()
        .where('d.locked IN (:...flags)', { flags: [false] })
        .orderBy('d.id')
        .limit(take)
        .offset(skip)
        .getMany(),
    'sent through query()': (take, skip) =>
      app.dataSource.query(
        ...builder()
          .select('d.id', 'id')
          .where('d.id > :id', { id: 500 })
          .orderBy('d.id')
          .limit(take)
          .offset(skip)
          .getQueryAndParameters(),
      ),
  };

  describe.each<[string, number]>([
    ...['membership', 'either', 'wide', 'tenant', 'deny'].map((rule): [string, number] => [
      rule,
      8,
    ]),
    ['membership', JOINER],
    ['either', JOINER],
    ['tenant', JOINER],
  ])('under the rule "%s", for the user %i', (rule, user) => {
    it.each(Object.keys(PAGES))('is that part of the whole list: %s', async (name) => {
      const ids = async (take?: number, skip?: number) =>
        (await app.as(userOf(user, rule), () => PAGES[name](take, skip))).map(({ id }) => id);
      const whole = await ids();
      expect(whole.length).toBeGreaterThan(12);
      expect(await ids(5)).toEqual(whole.slice(0, 5));
      expect(await ids(5, 7)).toEqual(whole.slice(7, 12));
      expect(await ids(900)).toEqual(whole.slice(0, 900));
    });
  });

  it('is whole for a member of many teams, where few of its rows are at the start', async () => {
    // Five rows are looked for among the first 500, and the member may see every other one.
    const page = (after: number) =>
      app.as(userOf(JOINER, 'joiner'), () =>
        docs().find({ where: { id: MoreThan(after) }, order: { id: 'ASC' }, take: 5 }),
      );
    for (const after of [0, 490, 494, 500])
      expect((await page(after)).map(({ id }) => id - after)).toEqual([1, 3, 5, 7, 9]);
  });

  it('has the rows of a large team for its members alone', async () => {
    const run = (sql: string) => app.system(() => app.dataSource.query(sql));
    const [teamId, userId] = ['teamId', 'userId'].map((name) => app.dataSource.driver.escape(name));
    // The first two documents are in the teams 4 and 7, and the member is in those with even ids.
    const crowd = Array.from(
      { length: 120 },
      (_, n) => `(${900_000 + n}, ${n % 2 ? 4 : 7}, ${900_000 + n})`,
    );
    await run(`INSERT INTO member (id, ${teamId}, ${userId}) VALUES ${crowd.join()}`);
    try {
      const user = userOf(JOINER, 'joiner');
      const page = await app.as(user, () => queries.page('joiner', user));
      expect(page.slice(0, 3)).toEqual([1, 3, 5]);
    } finally {
      await run('DELETE FROM member WHERE id >= 900000');
    }
  });

  (dialect === 'postgres' ? it.skip : it)('takes all that loads as true for a flag', async () => {
    const odd = dialect === 'sqlite' ? [2, -1, 0.5, "'yes'", "''"] : [2, -1, 127];
    const set = (values: unknown[]) =>
      app.system(async () => {
        for (const [index, value] of values.entries())
          await app.dataSource.query(`UPDATE doc SET published = ${value} WHERE id = ${index + 1}`);
      });
    const user = userOf(77, 'wide');
    await set(odd);
    try {
      const page = await app.as(user, () => queries.page('wide', user));
      expect(page.filter((id: number) => id <= 5)).toEqual(
        dialect === 'sqlite' ? [1, 2, 3, 4] : [1, 2, 3],
      );
      expect(page).toEqual((await app.as(user, () => queries.list('wide', user))).slice(0, 20));
      // Each of these documents is of another tenant.
      for (const id of [1, 2, 3]) {
        const list = await app.as(userOf(70 + id, 'tenant'), () => queries.list('tenant', user));
        expect(list.filter((each: number) => each <= 5)).toEqual([id]);
      }
    } finally {
      await set(odd.map(() => 0));
    }
  });

  (dialect === 'postgres' ? it : it.skip).each(['either', 'deny'])(
    'does not walk the table for somebody who may see little: %s',
    async (rule) => {
      const user = userOf(8, rule);
      const [[sql, parameters]] = await statementsOf(() =>
        app.as(user, () => queries.page(rule, user)),
      );
      const steps = await app.system(() =>
        app.dataSource.query(`EXPLAIN ANALYZE ${sql}`, parameters),
      );
      expect(JSON.stringify(steps)).not.toMatch(/Rows Removed by Filter: \d{3}/);
    },
  );

  (dialect === 'sqlite' ? it : it.skip)('finds the rows of a flag in their order', async () => {
    const user = userOf(8, 'wide');
    const [[sql, parameters]] = await statementsOf(() =>
      app.as(user, () => queries.page('wide', user)),
    );
    const steps = await app.system(() =>
      app.dataSource.query(`EXPLAIN QUERY PLAN ${sql}`, parameters),
    );
    expect(JSON.stringify(steps)).toContain('(published=?)');
  });

  (dialect === 'sqlite' ? it : it.skip).each(['membership', 'either'])(
    'can start from its order, for a member of many teams: %s',
    async (rule) => {
      const user = userOf(JOINER, rule);
      const [[sql, parameters]] = await statementsOf(() =>
        app.as(user, () => queries.page(rule, user)),
      );
      const steps: any[] = await app.system(() =>
        app.dataSource.query(`EXPLAIN QUERY PLAN ${sql}`, parameters),
      );
      expect(steps.map(({ detail }) => detail)).toEqual(
        expect.arrayContaining([
          expect.stringMatching(/^SCAN r$/),
          expect.stringMatching(/^SEARCH r .*\(teamId=\?\)/),
        ]),
      );
    },
  );

  (dialect === 'sqlite' ? it.skip : it)(
    'reads few of the rows that a member of many teams may see',
    async () => {
      const user = userOf(JOINER, 'joiner');
      const mostRows = async (query: string) => {
        const [[sql, parameters]] = await statementsOf(() =>
          app.as(user, () => queries[query]('joiner', user)),
        );
        const words = server === 'mariadb' ? 'ANALYZE' : 'EXPLAIN ANALYZE';
        const steps: any[] = await app.system(() =>
          app.dataSource.query(`${words} ${sql}`, parameters),
        );
        // MySQL does not walk the order here. It sorts the keys from a covering index, so count
        // the table rows that it fetches.
        if (server === 'mysql') {
          const fetches = String(steps[0].EXPLAIN).matchAll(
            /-> (?!Covering|Single-row covering)[^\n]*? on r\b[^\n]*actual[^)]* rows=([\d.e+]+) loops=(\d+)/g,
          );
          const counts = [...fetches].map(([, rows, loops]) => Number(rows) * Number(loops));
          expect(counts).not.toEqual([]);
          return Math.max(...counts);
        }
        const getRowCounts = ({ r_rows: rowCount, ...step }: any) =>
          rowCount === undefined
            ? [...String(Object.values(step)).matchAll(/actual[^)]* rows=([\d.e+]+)/g)].map(
                ([, count]) => Number(count),
              )
            : [Number(rowCount)];
        return Math.max(...steps.flatMap(getRowCounts));
      };
      expect(await mostRows('list')).toBeGreaterThan(DOCS / 4);
      expect(await mostRows('page')).toBeLessThan(DOCS / 20);
    },
  );
});

/** Where the database chooses to read a table whole. docs/performance.md says why. */
const SCANNING = {
  postgres: /^wide joined$/,
  sqlite: /^$/,
  mysql: /^$/,
}[dialect];

// A page may be quickest in the order of the key.
const SEARCHING = RULES.flatMap((rule) => QUERIES.map((query) => [rule, query])).filter(
  ([rule, query]) => query !== 'page' && !SCANNING.test(`${rule} ${query}`),
);

it.each(SEARCHING)('the rule "%s" scans no table: %s', async (rule, query) => {
  const user = userOf(8, rule);
  const sent = await statementsOf(() => app.as(user, () => queries[query](rule, user)));
  expect(sent).not.toEqual([]);
  for (const statement of sent)
    expect([statement[0], await scansOf(statement)]).toEqual([statement[0], []]);
});

(dialect === 'sqlite' ? it : it.skip)(
  'asks about one row by its team, for a member of many',
  async () => {
    const user = userOf(JOINER, 'joiner');
    const plan = async (work: () => Promise<unknown>) => {
      const [[sql, parameters]] = await statementsOf(work);
      const steps: any[] = await app.system(() =>
        app.dataSource.query(`EXPLAIN QUERY PLAN ${sql}`, parameters),
      );
      return /\((teamId|userId)=\?\)/.exec(steps.at(-1).detail)![1];
    };
    const [{ hasSamples }] = await app.system(() =>
      app.dataSource.query("SELECT sqlite_compileoption_used('ENABLE_STAT4') AS hasSamples"),
    );
    const ours = await plan(() => app.as(user, () => queries.byId('joiner', user)));
    expect(ours).toBe(hasSamples ? 'teamId' : await plan(() => byHand('joiner', 'byId', user)));
  },
);

it('scans the table for "mine, or my team’s" as a correlated subquery', async () => {
  const [statement] = await statementsOf(() => byHand('either', 'list', userOf(8, 'either')));
  expect(await scansOf(statement)).not.toEqual([]);
});

(dialect === 'sqlite' ? it : it.skip)(
  'takes an OR of texts and UUIDs to their indexes',
  async () => {
    const [id, other] = ['a', 'b'].map((sign) => `${sign.repeat(8)}-0000-4000-8000-00000000000c`);
    await app.system(() =>
      app.repo(Letter).insert([
        { id: 1, from: id.toUpperCase(), to: '', box: '' },
        { id: 2, from: other, to: 'ann', box: '' },
        { id: 3, from: other, to: 'Ann', box: 'B' },
        { id: 4, from: other, to: '', box: 'b' },
      ]),
    );
    const find = () =>
      app.as({ id, name: 'ann', boxes: ['a', 'b'] }, () => app.repo(Letter).find());
    expect((await find()).map((letter) => letter.id).sort()).toEqual([1, 2, 4]);
    const [statement] = await statementsOf(find);
    expect(await scansOf(statement)).toEqual([]);
  },
);
