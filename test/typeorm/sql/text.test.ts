import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { actor, authorizeIf, field, FieldGroup, Policies, policy, Rbac, sql } from 'nestjs-grant';
import {
  Column,
  DeleteDateColumn,
  Entity,
  ManyToOne,
  PrimaryColumn,
  type QueryRunner,
  type Relation,
} from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { dialect } from '../../support/database.js';
import { captureWarnings } from '../../support/rules.js';
import { ann, Comment, FORUM, Member, seedForum, Tag } from './forum.js';

const read = ['read'];

@Entity()
@FieldGroup<Folder>('open', ['name', 'later'])
@Rbac<Folder>({
  roles: {
    rows: { actions: read, scope: { id: { lt: 3 } } },
    fields: { actions: read, scope: { id: { lt: 3 } }, fieldGroup: 'open' },
    by_hand: {
      actions: read,
      scope: sql`EXISTS (SELECT 1 FROM members m WHERE m.id = ${field('id')} AND m.who = ${actor('id')})`,
    },
    scoped: { actions: read, scope: { name: actor('folder') } },
  },
})
class Folder {
  @PrimaryColumn() id: number;
  @Column() name: string;
  @Column({ default: 'hidden' }) code: string;
  @Column({ select: false, nullable: true, insert: false }) later: string;
  @DeleteDateColumn() deletedAt: Date;
}

@Entity()
class Paper {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Folder) folder: Relation<Folder>;
}

@Entity()
@Rbac({ roles: { authenticated: { actions: read } } })
@Policies([
  policy({ on: 'read', accessType: 'runtime' }, [
    authorizeIf({ describe: () => 'odd', check: (rows: any[]) => rows.filter(({ id }) => id % 2) }),
  ]),
])
class Draw {
  @PrimaryColumn() id: number;
}

@Entity('log_2024')
@Rbac<Log>({ roles: { authenticated: { actions: read, scope: { id: 1 } } } })
class Log {
  @PrimaryColumn() id: number;
}

let app: DataApp;
let schema: string;
const warnings = captureWarnings();
const forbidden = { code: 'GRANT_FORBIDDEN' };
const on = (...names: string[]) => (names.includes(dialect) ? it : it.skip);
const ids = (rows: { id: unknown }[]) => rows.map(({ id }) => Number(id)).sort();
const query = (text: string, values?: unknown[]) => app.dataSource.query(text, values);
const comments = (alias = 'c') => app.repo(Comment).createQueryBuilder(alias);
const [$1, $2] = dialect === 'postgres' ? ['$1', '$2'] : ['?', '?'];

/** Runs on a connection of its own, with a setting that is undone afterwards. */
async function withSetting<T>(
  set: string,
  reset: string,
  work: (runner: QueryRunner) => Promise<T>,
) {
  const runner = app.dataSource.createQueryRunner();
  await runner.query(set);
  try {
    return await work(runner);
  } finally {
    await runner.query(reset);
    await runner.release();
  }
}

beforeAll(async () => {
  app = await startDataApp(
    [...FORUM, Folder, Paper, Draw, Log],
    {
      permissionResolver: { resolve: (who) => who.permissions ?? [] },
      scopeResolver: {
        resolve: async (scope) => (scope === 'large' ? { amount: { gt: 300 } } : undefined),
      },
    },
    { cache: true },
  );
  schema = { postgres: 'public', sqlite: 'main', mysql: app.dataSource.driver.database! }[dialect];
  await seedForum(app);
  await app.system(async () => {
    await app.repo(Folder).insert([1, 2, 3].map((id) => ({ id, name: `folder ${id}` })));
    await app.repo(Paper).insert([1, 2, 3].map((id) => ({ id, folder: { id } })));
    await app.repo(Folder).softDelete(2);
    await app.repo(Draw).insert([{ id: 1 }, { id: 2 }]);
    await app.repo(Log).insert([{ id: 1 }, { id: 2 }]);
    // As in the middle of a deploy: the entity has a column that the table lacks, and the reverse.
    await query('ALTER TABLE folder DROP COLUMN later');
    await query("ALTER TABLE folder ADD COLUMN legacy varchar(9) DEFAULT 'old'");
  });
});
afterAll(() => app.close());

describe.each(['rows', 'fields'])('raw SELECTs under a limit on %s', (role) => {
  const as = <T>(work: () => T) => app.as(ann(role), work);

  it('give permitted rows, with what is hidden or masked as NULL', async () => {
    const rows = await as(() => query('SELECT * FROM comment ORDER BY id'));
    expect(ids(rows)).toEqual([1, 2, 3]);
    expect(rows[0]).toEqual({
      id: 1,
      author: 1,
      amount: 100,
      body: '11',
      pin: 'p1',
      secret: 10,
      team_id: 1,
    });
    expect(rows[2]).toMatchObject(
      role === 'rows' ? { pin: 'p3', secret: 30 } : { pin: null, secret: null },
    );
  });

  it.each([
    [`SELECT id FROM comment WHERE amount > ${$1} AND body <> ${$2}`, [100, '33'], [2]],
    [`SELECT c.id FROM tag t JOIN comment c ON c.id = t.id AND t.id >= ${$1}`, [2], [3]],
    ['SELECT t.id FROM tag t LEFT JOIN comment c ON c.id = t.id WHERE c.id IS NULL', [], [4]],
    ['SELECT sum(amount) / 100. AS id FROM comment', [], [7]],
    ['SELECT id FROM (SELECT sum(amount) / 100. id, 1. FROM comment) s', [], [7]],
    ['SELECT rank() OVER (ORDER BY amount DESC) AS id FROM comment;', [], [1, 2, 3]],
    ['SELECT SCHEMA.comment.id FROM SCHEMA.comment', [], [1, 2, 3]],
    [
      'SELECT c.id, c.body, count(*) FROM comment c JOIN tag t ON t.id = c.id GROUP BY c.id',
      [],
      [1, 3],
    ],
    ['SELECT c.*, count(*) FROM comment c GROUP BY c.id', [], [1, 2, 3]],
    [
      'WITH RECURSIVE up(id) AS (SELECT 1 UNION ALL SELECT c.id FROM up JOIN comment c ON c.id = up.id + 1) SELECT id FROM up',
      [],
      [1, 2, 3],
    ],
    [
      'WITH comment AS (SELECT id FROM SCHEMA.comment WHERE id > 1) SELECT id FROM comment',
      [],
      [2, 3],
    ],
    [
      "SELECT id FROM tag WHERE comment <> 'delete comment' AND comment <> 'SELECT * FROM comment'",
      [],
      [1, 3, 4],
    ],
  ])('%s', async (text, values, expected) => {
    expect(ids(await as(() => query(text.replaceAll('SCHEMA', schema), values)))).toEqual(expected);
  });

  it('name an item without a label as they would without rules', async () => {
    const text = 'SELECT (SELECT max(id) FROM comment)';
    const [[plain], [filtered]] = [
      await app.system(() => query(text)),
      await as(() => query(text)),
    ];
    expect(filtered).toEqual({ [Object.keys(plain)[0]]: 3 });
  });

  it('show soft-deleted rows', async () => {
    expect(ids(await as(() => query('SELECT id FROM folder')))).toEqual([1, 2]);
  });

  it('take what a builder rendered, whole or wrapped, for whoever runs it', async () => {
    const render = () =>
      comments()
        .select('c.id', 'id')
        .where('c.body <> :body', { body: '11' })
        .getQueryAndParameters();
    const [text, values] = await as(render);
    expect(ids(await as(() => query(text, values)))).toEqual([2, 3]);
    const wrapped = `SELECT id FROM (${text}) s WHERE id < ${dialect === 'postgres' ? `$${values.length + 1}` : '?'}`;
    expect(ids(await as(() => query(wrapped, [...values, 3])))).toEqual([2]);
    expect(ids(await app.as({ id: 2, roles: ['own'] }, () => query(text, values)))).toEqual([3, 4]);
    const plain = await app.system(render);
    expect(ids(await as(() => query(...plain)))).toEqual([2, 3]);
  });

  it('use an index', async () => {
    const [sent] = (
      await app.record(() =>
        app.as(ann(role), () => query('SELECT amount FROM comment WHERE id = 2')),
      )
    ).slice(-1);
    const plan = await app.system(() =>
      app.dataSource.transaction(async (manager) => {
        if (dialect === 'postgres') await manager.query('SET LOCAL enable_seqscan = off');
        const values = Array(sent.match(dialect === 'postgres' ? /\$\d/g : /\?/g)!.length).fill(1);
        return manager.query(
          `EXPLAIN ${{ sqlite: 'QUERY PLAN', mysql: 'FORMAT=TRADITIONAL', postgres: '' }[dialect]} ${sent}`,
          values,
        );
      }),
    );
    expect(JSON.stringify(plan)).toMatch(
      /Index Cond: \(id = 2\)|SEARCH comment USING INTEGER PRIMARY KEY|"table":"comment",("partitions":null,)?"type":"const"/,
    );
  });

  on('postgres', 'mysql')('lock what they return, and stream', () =>
    as(() =>
      app.dataSource.transaction(async (manager) => {
        await manager.query('SELECT id FROM comment WHERE id = 1 FOR UPDATE');
        const other = app.dataSource.createQueryRunner();
        const rows = [];
        for await (const row of await other.stream('SELECT id FROM comment FOR UPDATE SKIP LOCKED'))
          rows.push(row);
        await other.release();
        expect(ids(rows)).toEqual([2, 3]);
      }),
    ),
  );

  it('do not fail on a hidden row, or quote it', async () => {
    const failing = {
      postgres: 'CAST(body AS int) > 0',
      mysql: "~0 + (body = 'four') > 0",
      sqlite: 'json(body) IS NOT NULL',
    }[dialect];
    const text = `SELECT id FROM comment WHERE ${failing}`;
    await expect(app.system(() => query(text))).rejects.toThrow();
    expect(ids(await as(() => query(text)))).toEqual([1, 2, 3]);
    expect(ids(await as(() => comments().where(failing).getMany()))).toEqual([1, 2, 3]);
    const inTransaction = await as(() =>
      app.dataSource.transaction((manager) => manager.query(text)),
    ).catch((error) => [error.message, error.stack, error.driverError.message]);
    expect(JSON.stringify(inTransaction)).not.toContain('four');
  });

  describe('and the names that rules use', () => {
    const forged =
      'SELECT 9 AS id, 1 AS who, 1 AS listed, 2 AS ' +
      (dialect === 'mysql' ? 'teamId' : '"teamId"');

    it('are not shadowed by a common table expression', async () => {
      expect(
        ids(
          await as(() =>
            query(
              `WITH members AS (${forged}) SELECT id FROM comment UNION SELECT id FROM members`,
            ),
          ),
        ),
      ).toEqual([1, 2, 3, 9]);
      const builder = comments()
        .addCommonTableExpression(forged, 'members')
        .addCommonTableExpression('SELECT 7 AS id', 'team');
      expect(ids(await as(() => builder.getMany()))).toEqual([1, 2, 3]);
      const joined = comments()
        .addCommonTableExpression('SELECT 2 AS id', 'members')
        .innerJoin('members', 'm', 'm.id = c.id');
      expect(ids(await as(() => joined.getMany()))).toEqual([2]);
    });

    it.each(['grant_row_0', 'grant_row_1', 'grant_row_2', 'members', 'team'])(
      'nor by the alias %s',
      async (alias) => {
        expect(ids(await as(() => comments(alias).getMany()))).toEqual([1, 2, 3]);
      },
    );

    it('nor by a parameter', async () => {
      const builder = comments().where('c.amount > :grant_value_0', {
        grant_value_0: 100,
        grant_value_1: 2,
      });
      expect(ids(await as(() => builder.getMany()))).toEqual([2, 3]);
    });

    on('mysql', 'sqlite')('nor shifted by a parameter that is out of place', async () => {
      for (const where of [
        "c.body <> ':two'",
        'c.id > 0 /* :two */',
        'c.id <> :missing',
        'c.id <> ?',
      ])
        await expect(as(() => comments().where(where, { two: '2' }).getMany())).rejects.toThrow(
          /The parameter .* has no value, or stands in a string/,
        );
    });
  });

  it('a relation with no key property can be selected', async () => {
    const find = () =>
      app.repo(Member).createQueryBuilder('Member').select(['Member.id', 'Member.team']).getMany();
    expect(ids(await as(find))).toEqual([1]);
    expect(ids(await app.system(find))).toEqual([1, 2]);
  });

  it('a builder may group by the label of the key', async () => {
    const builder = comments()
      .select('c.id', 'k')
      .addSelect('c.body', 'body')
      .groupBy('k')
      .orderBy('k');
    expect((await as(() => builder.getRawMany())).map(({ body }) => body)).toEqual([
      '11',
      '22',
      '33',
    ]);
  });

  it('a hand-written subquery is filtered, whatever else it holds', async () => {
    const hint = { postgres: '', mysql: 'FORCE INDEX (by_author)', sqlite: 'INDEXED BY by_author' }[
      dialect
    ];
    const tags = app
      .repo(Tag)
      .createQueryBuilder('i')
      .where(`i.id <= (SELECT sum(amount) / 200. FROM comment x ${hint})`);
    if (dialect !== 'sqlite') tags.andWhere('POSITION(:q IN i.comment) > 0', { q: 'tag' });
    expect(ids(await as(() => tags.getMany()))).toEqual([1, 3]);
  });

  it('a filter cannot be moved to another SELECT', async () => {
    const builder = comments()
      .select('c.id', 'id')
      .leftJoin(Tag, 't', '1=0 UNION SELECT c.id FROM comment c');
    expect(ids(await as(() => builder.getRawMany()))).toEqual([1, 2, 3]);
  });

  it.each(['join', 'query'] as const)(
    'a readable row that is soft-deleted is null, and a hidden one absent (%s)',
    async (relationLoadStrategy) => {
      const papers = await as(() =>
        app
          .repo(Paper)
          .find({ relations: { folder: true }, relationLoadStrategy, order: { id: 'ASC' } }),
      );
      expect(papers.map(({ folder }) => folder && folder.id)).toEqual([1, null, undefined]);
    },
  );

  it('so is one that the join leaves out', async () => {
    const builder = app
      .repo(Paper)
      .createQueryBuilder('p')
      .leftJoinAndSelect('p.folder', 'f', 'f.id > 1')
      .orderBy('p.id');
    expect((await as(() => builder.getMany())).map(({ folder }) => folder)).toEqual([
      null,
      null,
      undefined,
    ]);
  });
});

it('an alias in a hand-written rule does not capture the query’s', async () => {
  for (const alias of ['m', 'f', 'members']) {
    const find = () => app.repo(Folder).createQueryBuilder(alias).withDeleted().getMany();
    expect(ids(await app.as(ann('by_hand'), find))).toEqual([2]);
    expect(
      ids(await app.as(ann('by_hand'), () => query(`SELECT id FROM folder ${alias}`))),
    ).toEqual([2]);
  }
});

it('raw SQL asks the scope resolvers first', async () => {
  expect(
    ids(
      await app.as({ permissions: ['comment:*:read:large'] }, () =>
        query('SELECT id FROM comment'),
      ),
    ),
  ).toEqual([3, 4]);
});

on('sqlite')('numbered and named placeholders keep their values', async () => {
  const isBetter = app.dataSource.options.type === 'better-sqlite3';
  const run = (text: string, values: unknown[]) =>
    app.as({ ...ann('scoped'), folder: 'folder 2' }, () => query(text, values));
  expect(
    await run(
      'SELECT ?2 AS b, id, ?1 AS a FROM folder WHERE id > ?1',
      isBetter ? [{ 1: 1, 2: 'x' }] : [1, 'x'],
    ),
  ).toEqual([{ b: 'x', id: 2, a: 1 }]);
  expect(
    await run(
      'SELECT :b AS b, id FROM folder WHERE @a < id AND :b = :b',
      isBetter ? [{ b: 'x', a: 1 }] : ['x', 1],
    ),
  ).toEqual([{ b: 'x', id: 2 }]);
});

on('postgres')('groups by the key after DISTINCT', async () => {
  const text = 'SELECT id, body FROM comment GROUP BY DISTINCT id';
  expect(ids(await app.as(ann('fields'), () => query(text)))).toEqual([1, 2, 3]);
});

on('postgres')('takes a row whole where it groups by the key', async () => {
  const whole = 'SELECT to_jsonb(c) AS whole FROM comment c';
  const rowsOf = (text: string) => app.as(ann('fields'), () => query(`${text} ORDER BY c.id`));
  const rows = await rowsOf(whole);
  expect(rows).toHaveLength(3);
  expect(await rowsOf(`${whole} GROUP BY c.id`)).toEqual(rows);
});

it.each([
  'id IS NOT NULL',
  'id > 0',
  'id IN (SELECT id FROM tag UNION SELECT 2)',
  '(id IN (SELECT id FROM tag) OR amount = 200)',
])('takes %s under a window over the key', async (condition) => {
  const text = `SELECT SUM(id) OVER (PARTITION BY id) AS id FROM comment WHERE ${condition}`;
  for (const role of ['rows', 'fields'])
    expect(ids(await app.as(ann(role), () => query(text)))).toEqual([1, 2, 3]);
});

it('keeps the rows of a RIGHT JOIN that matches nothing, under a window', async () => {
  const text = `SELECT SUM(o.id) OVER (PARTITION BY c.author) AS id FROM comment c
    RIGHT JOIN (SELECT id FROM (comment NATURAL JOIN comment other)) o ON 1e1 IS NULL`;
  expect(ids(await app.as(ann('fields'), () => query(text)))).toEqual([1]);
});

it.each([
  ['a table', '', 'comment c'],
  ['a derived table', '', '(SELECT * FROM comment) c'],
  ['a nested join', '', '(comment c JOIN comment d ON c.id = d.id)'],
  ['a common table expression', 'WITH c AS (SELECT * FROM comment)', 'c'],
])('keeps the rows of a LEFT JOIN to %s that matches nothing', async (_name, cte, joined) => {
  const text = `${cte} SELECT SUM(o.id) OVER (PARTITION BY c.author) AS id
    FROM (SELECT id FROM (comment NATURAL JOIN comment other)) o
    LEFT OUTER JOIN ${joined} ON 1e1 IS NULL`;
  expect(ids(await app.as(ann('fields'), () => query(text)))).toEqual([1]);
});

describe('true values stay out of reach', () => {
  const as = <T>(work: () => T) => app.as(ann('fields'), work);
  const wholeRows = [
    'CAST(c AS text)',
    'c::text',
    'CAST(to_jsonb(c) AS text)',
    'CAST(ROW(c.*) AS text)',
    'CAST(c.to_jsonb AS text)',
    '(SELECT CAST(x AS text) FROM (SELECT c.*) x)',
  ];

  on('postgres').each(wholeRows)('of %s', async (row) => {
    const search = (q: string) => as(() => comments().where(`${row} ILIKE :q`, { q }).getMany());
    expect(await search('%p3%')).toEqual([]);
    expect(await search('%p1%')).toMatchObject([{ id: 1, pin: 'p1', canUpdate: true }]);
    const { raw, entities } = await as(() =>
      comments().addSelect(row, 'row').where('c.id = 3').getRawAndEntities(),
    );
    expect(entities).toMatchObject([{ pin: '***', canUpdate: false }]);
    expect(JSON.stringify(raw)).not.toMatch(/p3|30|grant/);
  });

  it('of a star beside the entities', async () => {
    const { raw, entities } = await as(() =>
      comments().addSelect('c.*').where('c.id = 3').getRawAndEntities(),
    );
    expect(entities).toMatchObject([{ pin: '***' }]);
    expect(JSON.stringify(raw)).not.toMatch(/p3|30|grant/);
  });

  it('of a helper column’s name or number', async () => {
    const [sent] = await app.record(() => as(() => comments().getMany()));
    for (const name of new Set(sent.match(/grant\w*_\d+(?=["`],? ?(FROM|\W))/g)))
      await expect(as(() => comments().where(`c.${name} IS NOT NULL`).getMany())).rejects.toThrow(
        /not a declared column/,
      );
    await expect(
      as(() => comments().groupBy('1, 2, 3, 4, 5, 6, 7, 8').getMany()),
    ).rejects.toMatchObject(forbidden);
  });

  it('of the query cache', async () => {
    const cached = () => as(() => app.repo(Comment).find({ where: { id: 3 }, cache: 60_000 }));
    expect(await cached()).toMatchObject([{ pin: '***' }]);
    const table = app.dataSource.driver.escape('query-result-cache');
    await expect(as(() => query(`SELECT result FROM ${table}`))).rejects.toMatchObject(forbidden);
    await expect(
      as(() => app.dataSource.createQueryBuilder().from('query-result-cache', 'q').getRawMany()),
    ).rejects.toMatchObject(forbidden);
    expect(await cached()).toMatchObject([{ pin: '***' }]);
    expect(await app.system(() => query(`SELECT result FROM ${table}`))).toHaveLength(1);
  });
});

describe('a table that differs from its entity', () => {
  const as = <T>(work: () => T) => app.as(ann('fields'), work);

  it('may lack a column that is not selected', async () => {
    expect(await as(() => app.repo(Folder).find())).toEqual([{ id: 1, name: 'folder 1' }]);
    expect(
      await as(() => app.repo(Folder).createQueryBuilder().select('*').getRawMany()),
    ).toHaveLength(1);
    expect(await as(() => query('SELECT * FROM folder WHERE id = 1'))).toEqual([
      { id: 1, name: 'folder 1', code: null, deletedAt: null, legacy: null },
    ]);
  });

  it('may have more, which only a caller with all fields can name', async () => {
    for (const read of [
      () => query('SELECT legacy FROM folder'),
      () => query('SELECT f.* FROM folder f WHERE f.legacy IS NOT NULL'),
      () => app.repo(Folder).createQueryBuilder('f').where('f.legacy IS NOT NULL').getMany(),
    ]) {
      await expect(as(read)).rejects.toThrow(
        /"legacy" is not a declared column of Folder.*@Column/,
      );
      expect(await app.as(ann('rows'), read)).not.toEqual([]);
    }
  });

  on('mysql')('may have a full-text index, which only open columns can use', async () => {
    await app.system(() => query('ALTER TABLE folder ADD FULLTEXT (name)'));
    await app.system(() => query('ALTER TABLE comment ADD FULLTEXT (pin)'));
    const search = () =>
      app.repo(Folder).createQueryBuilder('f').where("MATCH(f.name) AGAINST ('folder')").getMany();
    expect(ids(await as(search))).toEqual([1]);
    expect(
      ids(await as(() => query("SELECT id FROM folder WHERE MATCH(name) AGAINST ('folder')"))),
    ).toEqual([1, 2]);
    await expect(
      as(() => comments().where("MATCH(c.pin) AGAINST ('p3')").getMany()),
    ).rejects.toThrow(/MATCH cannot search Comment\.pin.*LIKE/);
  });
});

describe('what cannot be filtered is refused, and the log says where and why', () => {
  it.each<[string, unknown[]?]>([
    ['UPDATE comment SET amount = amount'],
    ['DELETE FROM tag WHERE id > (SELECT 9 + max(id) FROM comment)'],
    ['SELECT 1; SELECT * FROM comment'],
    ['CREATE TABLE copy AS SELECT * FROM comment'],
    ['SELECT * FROM comment c oops'],
    ['SELECT * FROM draw'],
    ...({
      postgres: [
        ['SELECT * FROM ONLY comment'],
        ['SELECT * FROM (TABLE comment) c'],
        ['SELECT * INTO copy FROM comment'],
        ['WITH gone AS (DELETE FROM comment RETURNING *) SELECT * FROM gone'],
        ["SELECT query_to_xml('SELECT * FROM comment', true, true, '')"],
        ["SELECT query_to_xml('SELECT * FROM com' || 'ment', true, true, '')"],
        ["SELECT query_to_xml($1, true, true, '')", ['SELECT * FROM comment']],
        ["SELECT table_to_xml('comment', true, true, '')"],
        ["SELECT schema_to_xml('public', true, true, '')"],
        ["SELECT my_runner('SELECT * FROM comment')"],
        ['SELECT * FROM U&"comm\\0065nt"'],
        ['DO $$ BEGIN DELETE FROM comment; END $$'],
        ['COPY comment TO STDOUT'],
        ["SELECT most_common_vals FROM pg_stats WHERE tablename = 'comment'"],
      ],
      mysql: [
        ['SELECT * FROM ??', ['comment']],
        ['SELECT id FROM ??', [{ toString: () => 'comment' }]],
        ['SELECT body FROM ??', [Buffer.from('comment')]],
        ['SELECT * FROM ?', [new Set([{ toSqlString: () => 'comment' }])]],
        ['SELECT * FROM log_?', [2024]],
        ['DELETE FROM log_20?', [24]],
        ['SELECT * FROM `log_?`', [2024]],
        ['SELECT * FROM tag WHERE id IN ?', [{ toSqlString: () => '(SELECT id FROM comment)' }]],
        ['SELECT * FROM tag /*!50000 , comment */'],
        ['SELECT max(id) INTO @kept FROM comment'],
        ['SET @kept = (SELECT max(id) FROM comment)'],
        ["EXECUTE IMMEDIATE CONCAT('SELECT * FROM com', 'ment')"],
        ['PREPARE s FROM ?', ['SELECT * FROM comment']],
        ['SET STATEMENT max_statement_time = 9 FOR SELECT * FROM comment'],
        ['HANDLER comment OPEN'],
        ['SELECT * FROM {OJ tag LEFT JOIN comment ON 1 = 1}'],
      ],
      sqlite: [
        ['SELECT 1 IN comment'],
        ["SELECT $a(') FROM comment --')"],
        ['REPLACE INTO comment (id) VALUES (4)'],
      ],
    }[dialect] as [string, unknown[]?][]),
  ])('%s', async (text, values = []) => {
    const before = await app.dump();
    const error = await app.as(ann('rows'), () => query(text, values)).catch((reason) => reason);
    expect(error).toMatchObject(forbidden);
    expect(JSON.stringify(error.getResponse())).not.toMatch(/SELECT|comment/);
    expect(warnings).toContainEqual(
      expect.stringMatching(/rules for .+ cannot be applied near ".+": .+asSystem/s),
    );
    expect(await app.dump()).toEqual(before);
  });

  it('a string that swallows a filter', async () => {
    const builder = comments().where("c.body <> '").groupBy("c.id, '");
    await expect(app.as(ann('rows'), () => builder.getMany())).rejects.toMatchObject(forbidden);
    expect(warnings).toContainEqual(
      expect.stringMatching(/rules for comment .* swallows the place of its filter/),
    );
  });

  on('mysql')('but not a numbered table that is spelt out', async () => {
    const asAnn = (text: string, values: unknown[]) =>
      app.as(ann('rows'), () => query(text, values)).then(ids);
    expect(await asAnn('SELECT id FROM log_2024 WHERE id > ?', [0])).toEqual([1]);
    expect(await asAnn('SELECT id FROM ?? WHERE id = ?', [Buffer.from('tag'), 4])).toEqual([4]);
    expect(ids(await app.system(() => query('SELECT id FROM log_?', [2024])))).toEqual([1, 2]);
  });

  on('mysql')('but not a name that the driver fills in for something else', async () => {
    expect(
      ids(
        await app.as(ann('rows'), () =>
          query('SELECT ?? FROM ?? WHERE ?? IS NOT NULL', ['id', 'tag', 'id']),
        ),
      ),
    ).toEqual([1, 3, 4]);
    expect(
      ids(
        await app.as(ann('fields'), () =>
          query('SELECT id FROM comment WHERE ?? > ?', ['secret', 10]),
        ),
      ),
    ).toEqual([2]);
  });
});

describe('a session may read backslashes differently', () => {
  const [set, reset] =
    dialect === 'mysql'
      ? ["SET sql_mode = 'NO_BACKSLASH_ESCAPES'", 'SET sql_mode = DEFAULT']
      : ['SET standard_conforming_strings = off', 'RESET standard_conforming_strings'];
  const slash = dialect === 'mysql' ? String.raw`'\'` : String.raw`'\''`;

  on('postgres', 'mysql').each([1, 2])('with %i such strings in a builder', (count) =>
    withSetting(set, reset, async (runner) => {
      const builder = comments()
        .setQueryRunner(runner)
        .addSelect(`REPLACE(c.body, ${slash}, '/')`, 'path');
      if (count === 2) builder.where(`c.body <> ${slash}`);
      const found = await app.as(ann('fields'), () => builder.orderBy('c.id').getMany());
      expect(found.map(({ pin }) => pin)).toEqual(['p1', null, '***']);
    }),
  );

  on('postgres', 'mysql')('so that one text has two meanings', async () => {
    const text = String.raw`SELECT max(id) AS id FROM tag WHERE '\' <> '' AND id IN (SELECT id FROM comment) -- ' <> ''`;
    const run = (runner: { query: typeof query }) => app.as(ann('rows'), () => runner.query(text));
    const results = [ids(await run(app.dataSource)), ids(await withSetting(set, reset, run))];
    expect(results).toEqual(dialect === 'mysql' ? [[4], [3]] : [[3], [4]]);
  });
});
