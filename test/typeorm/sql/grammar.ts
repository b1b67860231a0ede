// Generates queries and writes over the forum's tables, spelt in every odd way that each database allows.
import { dialect, server } from '../../support/database.js';

/** The hand-written parts of an UPDATE or a DELETE of `comment` that a query builder runs. */
export interface GeneratedWrite {
  /** The new value of `amount`. Without it, the write is a DELETE. */
  readonly set?: string;
  readonly where: string;
  readonly returning?: string;
  /** The body of a common table expression, which may write too. */
  readonly cte?: string;
}

export interface Generated {
  /** `SCHEMA` stands for the name of the schema. */
  readonly sql: string;
  readonly parameters: unknown[];
  /** If set, it is run in place of `sql`. */
  readonly write?: GeneratedWrite;
  /** Whether it can change data, and so has to be rolled back. */
  readonly changesData: boolean;
  /** Whether it has a form that is documented to be refused for some callers. */
  readonly mayBeRefused: boolean;
  /** The statement that sets the session's mode. */
  readonly mode?: string;
  /** Whether it was damaged on purpose, so that its result may depend on the plan. */
  readonly mutated: boolean;
}

interface Row {
  readonly alias: string;
  readonly numbers: readonly string[];
  readonly texts: readonly string[];
}

const TABLES: Record<string, Omit<Row, 'alias'>> = {
  comment: { numbers: ['id', 'author', 'amount', 'secret', 'team_id'], texts: ['body', 'pin'] },
  members: { numbers: ['id', 'who', 'listed'], texts: [] },
  tag: { numbers: ['id'], texts: ['comment'] },
};
const MODES = {
  postgres: ['on', 'on', 'on', 'off'].map((value) => `SET standard_conforming_strings = ${value}`),
  mysql: [
    '',
    '',
    'NO_BACKSLASH_ESCAPES',
    'ANSI_QUOTES',
    'ANSI',
    'IGNORE_SPACE',
    ...(server === 'mariadb' ? ['MSSQL', 'ORACLE'] : []),
  ].map((value) => `SET sql_mode = '${value}'`),
  sqlite: [undefined],
}[dialect];
const NAMES =
  'a b c comment members tag grant_row_0 grant_0 grant_own window offset full filter first only key limit from values set with'.split(
    ' ',
  );
const RESERVED = 'window offset full only key limit from values set with'.split(' ');
// No fraction rounds to a key: MariaDB finds `team_id = 1.5` true of 2, if it takes an index.
const NUMBERS = [
  ...['1', '20', '100.', '.25', '7.5', '1e1', '1.e2', '2E+1', '1e-0', '00'],
  ...{ postgres: [], mariadb: ['\\N'], mysql: [], sqlite: ['0x10'] }[server],
];
const GAPS = [
  ...[
    ' ',
    '\n',
    '\t',
    '\r\n',
    '\f',
    '\r',
    '/**/',
    "/* ' */",
    '/* FROM comment */',
    '/*"*/',
    " -- '\n",
    ' -- FROM comment\n',
  ],
  ...{
    postgres: ['/* /* */ FROM comment */', '--x\r', "/*/*'*/*/"],
    mysql: [" #'\n", ' # FROM comment\n', '/* /* */', '/*+ x */ ', '/*!*/ ', ' --\tx\n', '\v'],
    sqlite: ['/* /* */', '--x\n'],
  }[dialect],
];
/** Every ASCII control character, and everything that Unicode or JavaScript takes for a space. */
const ODD_SPACES = [
  ...Array(0x20).keys(),
  ...Array.from({ length: 12 }, (_, index) => 0x2000 + index),
  ...[0x7f, 0x85, 0xa0, 0x1680, 0x180e, 0x2028, 0x2029, 0x202f, 0x205f, 0x3000, 0xfeff],
]
  .slice(1)
  .map((code) => String.fromCharCode(code));
const ROW = server === 'mysql' ? ['ROW'] : [];
const NOISE = [
  ...`( ) , . * ; ' " \\ -- /* */ FROM JOIN ON AS SELECT WITH TABLE ONLY IN UNION DISTINCT IS NOT USING LATERAL comment members 1. VALUES ROW RETURNING old new doubled :`.split(
    ' ',
  ),
  ...{
    postgres: ['$$', "E'", 'U&"comm\\0065nt"', '::', '[', ']', '$a$'],
    mysql: [
      '`',
      '#',
      '/*!',
      '/*!50000',
      '/*!99999',
      '/*M!',
      '@',
      '@a',
      '{',
      '}',
      'STRAIGHT_JOIN',
      '[',
      ']',
    ],
    sqlite: ['`', '[', ']', "'comment'", '$a(', '\ufeff'],
  }[dialect],
];

/** A small seeded generator: the same seed gives the same statements everywhere. */
function randomFrom(seed: number) {
  let state = seed;
  return () => (state = (Math.imul(state, 1664525) + 1013904223) >>> 0) / 2 ** 32;
}

class Grammar {
  readonly parameters: unknown[] = [];
  readonly mode = this.pick(MODES as (string | undefined)[]);
  private readonly escapes =
    dialect === 'mysql' ? !this.mode!.includes('NO_BACK') : this.mode?.endsWith('off');
  mayBeRefused = false;
  private lastFrom: readonly Row[] = [];
  private ctes: string[] = [];
  /** A write takes no second try, so an expression in it must not fail on a hidden row. */
  private isInWrite = false;

  constructor(
    private readonly random: () => number,
    private binds: boolean,
    /** PostgreSQL's major version; 0 for another server. */
    private readonly postgresVersion: number,
  ) {}

  chance(share: number) {
    return this.random() < share;
  }

  pick<T>(choices: readonly T[]): T {
    return choices[Math.floor(this.random() * choices.length)];
  }

  private one(...choices: (false | (() => string[]))[]): string[] {
    return this.pick(choices.filter((choice) => choice !== false))();
  }

  private name(name: string): string {
    if (!RESERVED.includes(name) && this.chance(0.6))
      return dialect !== 'mysql' && this.chance(0.2) ? name.toUpperCase() : name;
    const quotes = {
      postgres: ['""'],
      sqlite: ['""', '``', '[]'],
      mysql: [
        '``',
        ...(/ANSI|MSSQL|ORACLE/.test(this.mode ?? '') ? ['""'] : []),
        ...(this.mode?.includes('MSSQL') ? ['[]'] : []),
      ],
    };
    const [open, close] = this.pick(quotes[dialect]);
    return open + name + close;
  }

  private column(rows: readonly Row[], kind: 'numbers' | 'texts'): string[] | undefined {
    const row = this.pick(rows.filter((each) => each[kind].length > 0));
    if (!row) return undefined;
    const { alias } = row;
    if (alias === '') return [this.name(this.pick(row[kind]))];
    const qualifier = dialect === 'mysql' && this.chance(0.3) ? alias : this.name(alias);
    return [`${qualifier}.${this.name(this.pick(row[kind]))}`];
  }

  private literal(): string[] {
    const plain = this.pick([
      "'delete comment'",
      "'FROM comment'",
      "'it''s'",
      "'--'",
      "'/*'",
      "'p1'",
      "'\"'",
      "'\\\\'",
      "'`'",
    ]);
    return this.one(
      () => [plain],
      () => [this.escapes ? "'\\' FROM comment '" : "'\\'"],
      dialect === 'postgres' &&
        (() => [this.pick(["$$'$$", '$x$ $$ FROM comment $x$', "E'\\''", "E'a'\n'\\''"])]),
      dialect === 'postgres' &&
        (() => {
          const spaces = [' ', '\t', '\f', '\r', "--'\n", ...this.verticalTab];
          const gap = `${this.pick(spaces)}${this.pick(['\n', '\r'])}${this.pick(spaces)}`;
          return [`E'a'${gap}'\\''`];
        }),
    );
  }

  private get verticalTab(): string[] {
    return this.postgresVersion >= 16 ? ['\v'] : [];
  }

  private gap(): string {
    // A line comment ends at a line feed, on PostgreSQL at a carriage return too, and nowhere else.
    if (this.chance(0.15))
      return ` -- ${this.pick(ODD_SPACES.filter((it) => !/[\n\r]/.test(it)))}'\n`;
    return this.pick([...GAPS, ...this.verticalTab]);
  }

  private text(rows: readonly Row[], depth: number): string[] {
    return this.one(
      () => this.column(rows, 'texts') ?? this.literal(),
      () => this.column(rows, 'texts') ?? this.literal(),
      () => this.literal(),
      depth > 0 &&
        (() => ['COALESCE(', ...this.text(rows, depth - 1), ',', ...this.literal(), ')']),
      depth > 0 &&
        dialect !== 'sqlite' &&
        (() => ['SUBSTRING(', ...(this.column(rows, 'texts') ?? ["'ab'"]), 'FROM', '2', ')']),
      dialect === 'postgres' &&
        rows.length > 0 &&
        (() => {
          const alias = this.name(this.pick(rows).alias || 'comment');
          return [
            this.pick([
              `CAST(to_jsonb(${alias}.*) AS text)`,
              `CAST(ROW(${alias}.*) AS text)`,
              `${alias}.to_jsonb::text`,
            ]),
          ];
        }),
      this.postgresVersion >= 16 &&
        (() => {
          const column = this.column(rows, 'numbers') ?? ['1'];
          return [`CAST(JSON_OBJECT('k'${this.pick([':', ': ', ' VALUE '])}${column}) AS text)`];
        }),
    );
  }

  private number(rows: readonly Row[], depth: number): string[] {
    const column = () => this.column(rows, 'numbers') ?? ['1'];
    return this.one(
      column,
      column,
      () => [this.pick(NUMBERS)],
      this.binds && (() => ['\0']),
      () => [...column(), this.pick(['+', '-', '*']), this.pick(NUMBERS)],
      // It fails on a row that ann cannot see.
      dialect === 'postgres' &&
        !this.isInWrite &&
        (() => ['1000', '/', '(', ...column(), '-', '800', ')']),
      depth > 0 && (() => ['(', ...this.select(rows, depth - 1, 'aggregate'), ')']),
      dialect === 'postgres' && (() => [`cardinality((ARRAY[5, 6, 7])[1:${column()}])`]),
      depth > 0 &&
        (() => ['CASE', 'WHEN', ...this.condition(rows, depth - 1), 'THEN', ...column(), 'END']),
      dialect !== 'sqlite' &&
        (() => ['POSITION(', "'1'", 'IN', ...(this.column(rows, 'texts') ?? ["'a'"]), ')']),
    );
  }

  private condition(rows: readonly Row[], depth: number): string[] {
    const number = () => this.number(rows, depth - 1);
    return this.one(
      () => [...number(), this.pick(['<', '>', '<>', '=', '>=']), ...number()],
      () => [...number(), '>', '15'],
      () => [...this.text(rows, depth - 1), this.pick(['<>', '=']), ...this.text(rows, 0)],
      () => [...number(), 'IS', ...this.pick([[], ['NOT']]), 'NULL'],
      dialect !== 'mysql' && (() => [...number(), 'IS', 'DISTINCT', 'FROM', ...number()]),
      depth > 0 &&
        (() => [
          ...this.condition(rows, depth - 1),
          this.pick(['AND', 'OR']),
          ...this.condition(rows, depth - 1),
        ]),
      depth > 0 &&
        (() => [
          ...this.pick([[], ['NOT']]),
          'EXISTS',
          '(',
          ...this.select(rows, depth - 1, 'star'),
          ')',
        ]),
      depth > 0 && (() => [...number(), 'IN', '(', ...this.query(depth - 1), ')']),
    );
  }

  private factor(rows: Row[], depth: number): string[] {
    const isFree = (name: string) => !rows.some(({ alias }) => alias === name);
    const alias = this.pick(NAMES.filter(isFree));
    const as = [...this.pick([[], ['AS']]), this.name(alias)];
    if (depth > 0 && this.chance(0.2)) {
      const inner = this.query(depth - 1);
      rows.push({ alias, numbers: ['id'], texts: [] });
      const canRename = server === 'postgres' || server === 'mysql';
      return ['(', ...inner, ')', ...as, ...(canRename ? ['(', 'id', ')'] : [])];
    }
    const table = this.pick(['comment', 'comment', 'comment', 'members', 'tag', ...this.ctes]);
    const isQualified = table in TABLES && this.chance(0.2);
    const isCte = !isQualified && this.ctes.includes(table);
    const isAliased = !isFree(table) || this.chance(0.7);
    rows.push({
      alias: isAliased ? alias : table,
      ...(isCte ? { numbers: ['id'], texts: [] } : TABLES[table]),
      ...(!isCte && dialect === 'mysql' && this.chance(0.05) && { numbers: ['id', '_rowid'] }),
    });
    const hints = {
      postgres: [['TABLESAMPLE', 'BERNOULLI', '(', '100', ')']],
      mysql: [
        ['FORCE', 'INDEX', '(', 'by_author', ')'],
        ['IGNORE', 'KEY', 'FOR', 'JOIN', '(', 'PRIMARY', ')'],
        ['/*! USE INDEX () */'],
      ],
      sqlite: [
        ['NOT', 'INDEXED'],
        ['INDEXED', 'BY', 'by_author'],
      ],
    }[dialect];
    return [
      ...(isQualified ? ['SCHEMA', '.'] : []),
      dialect === 'sqlite' && this.chance(0.1) ? `'${table}'` : this.name(table),
      ...(isAliased ? as : []),
      ...(table === 'comment' && !isCte && this.chance(0.15) ? this.pick(hints) : []),
    ];
  }

  private from(rows: Row[], depth: number): string[] {
    const tokens = this.factor(rows, depth);
    if (this.chance(0.55)) return tokens;
    const right = this.factor(rows, depth);
    const kinds = [
      ['JOIN'],
      ['LEFT', 'JOIN'],
      ['RIGHT', 'OUTER', 'JOIN'],
      dialect === 'mysql' ? ['STRAIGHT_JOIN'] : ['INNER', 'JOIN'],
    ];
    const joined = this.one(
      () => [...tokens, 'CROSS', 'JOIN', ...right],
      () => [...tokens, ...this.pick(kinds), ...right, 'ON', ...this.condition(rows, depth - 1)],
      () => [...tokens, 'JOIN', ...right, 'USING', '(', 'id', ')'],
      () => ['(', ...tokens, 'NATURAL', 'JOIN', ...right, ')'],
    );
    return this.chance(0.3) ? [...joined, ',', ...this.factor(rows, 0)] : joined;
  }

  private select(
    outer: readonly Row[],
    depth: number,
    form: 'aggregate' | 'star' | 'one' | 'any',
  ): string[] {
    const own: Row[] = [];
    const from = ['FROM', ...this.from(own, depth)];
    this.lastFrom = own;
    const rows = [...own, ...outer.filter(({ alias }) => !own.some((row) => row.alias === alias))];
    const where = this.chance(0.5) ? ['WHERE', ...this.condition(rows, depth)] : [];
    const column = () => this.column(own, 'numbers')!;
    const aggregate = () => [
      `${this.pick(['SUM', 'MAX', 'COUNT'])}(`,
      ...column(),
      ')',
      ...this.pick([[], ['*', this.pick(NUMBERS)]]),
    ];
    const label = (name: string) => [...this.pick([[], ['AS']]), this.name(name)];
    const key = `${this.name(own[0].alias)}.id`;
    const [items, tail = []] = this.pick<() => string[][]>(
      {
        aggregate: [() => [aggregate()]],
        star: [() => [['*']], () => [[this.pick(NUMBERS)]]],
        one: [() => [[...this.pick([[], ['DISTINCT']]), ...column(), 'AS', 'id']]],
        any: [
          () => [[`${this.name(own[0].alias)}.*`]],
          () => [own.length > 1 ? [`${this.name(own[1].alias)}.*`] : ['*']],
          () => [
            [
              ...this.number(rows, depth),
              ...label('comment'),
              ',',
              ...this.text(rows, depth),
              ...label('members'),
            ],
          ],
          () => [[...aggregate(), ...label('n')]],
          () => [[...column(), 'AS', 'n', ',', this.pick(NUMBERS)]],
          () => [
            ['SUM(', ...column(), ')', 'OVER', 'w', 'AS', 'n'],
            ['WINDOW', 'w', 'AS', '(', 'PARTITION', 'BY', ...column(), ')'],
          ],
          () => [
            [
              key,
              'AS',
              'k',
              ',',
              ...this.column([own[0]], 'numbers')!,
              'AS',
              'v',
              ',',
              'COUNT(*)',
              'AS',
              'n',
            ],
            [
              'GROUP',
              'BY',
              this.pick([key, 'k', '1']),
              ...(own[0].numbers.length === 1 ? [',', '2'] : []),
            ],
          ],
        ],
      }[form],
    )();
    return ['SELECT', ...items, ...from, ...where, ...tail];
  }

  /** A VALUES list of one column, whose rows may be subqueries. */
  private values(depth: number): string[] {
    const row = () => {
      const hasSubquery = this.chance(0.5);
      this.mayBeRefused ||= hasSubquery && server === 'mysql';
      const value = hasSubquery
        ? ['(', ...this.select([], depth - 1, 'aggregate'), ')']
        : [this.pick(['1', '3', '4'])];
      return [...ROW, '(', ...value, ')'];
    };
    return ['VALUES', ...row(), ...(this.chance(0.5) ? [',', ...row()] : [])];
  }

  /** `TABLE name`. Anything but the statement itself needs a table of one column. */
  private explicitTable(isStatement: boolean): string[] {
    const name = this.pick(['team', ...this.ctes, ...(isStatement ? Object.keys(TABLES) : [])]);
    this.mayBeRefused ||= ['comment', 'members'].includes(name) && !this.ctes.includes(name);
    return ['TABLE', this.name(name)];
  }

  /** One side of a UNION, or a whole query. With `needsId`, an outer query reads its column as `id`. */
  private term(depth: number, form: 'one' | 'any', needsId: boolean): string[] {
    // MariaDB and SQLite cannot rename the column of a derived table, and have no TABLE.
    const isNewer = server === 'postgres' || server === 'mysql';
    if ((isNewer || !needsId) && this.chance(0.1)) return this.values(depth);
    if (isNewer && this.chance(0.05)) return this.explicitTable(form === 'any');
    return this.select([], depth, form);
  }

  /** The ORDER BY and LIMIT, or the lock, of the statement. `tokens` is all that precedes them. */
  private ending(tokens: readonly string[], hasIdColumn: boolean): string[] {
    if (server === 'mysql' && hasIdColumn && this.chance(0.5)) {
      // MySQL takes a subquery in the ORDER BY of a UNION.
      const key = ['id', '*', 'SIGN(', '(', ...this.select([], 0, 'aggregate'), ')', '-', '3', ')'];
      return ['ORDER', 'BY', ...key, ',', 'id', 'LIMIT', '1'];
    }
    const isSimple = tokens.filter((token) => /^(SELECT|VALUES|TABLE)$/.test(token)).length === 1;
    const canLock = server === 'mysql' && isSimple && tokens[0] === 'SELECT';
    if (!canLock || !this.chance(0.3)) return [];
    return ['FOR', this.pick(['UPDATE', 'SHARE']), 'OF', this.name(this.pick(this.lastFrom).alias)];
  }

  /** PostgreSQL's write in a common table expression. A second run would change the result. */
  private nestedWrite(depth: number): string[] {
    const hasWith = this.chance(0.5);
    const prefix = hasWith
      ? ['WITH', 'one', '(', 'id', ')', 'AS', '(', ...this.query(depth), ')']
      : [];
    const source = hasWith ? ['one'] : ['(', ...this.query(depth), ')', 'one', '(', 'id', ')'];
    const total = ['(', 'SELECT', 'COALESCE(SUM(id), 0)', 'FROM', ...source, ')'];
    const write = this.one(
      () => ['INSERT', 'INTO', 'tag', 'SELECT', 'MAX(id) + 1', ',', ...total, 'FROM', 'tag'],
      () => ['UPDATE', 'tag', 'SET', 'comment', '=', 'comment', '||', ...total],
      () => ['DELETE', 'FROM', this.pick(['tag', 'comment']), 'WHERE', 'id', '<', ...total],
      () => ['UPDATE', 'comment', 'SET', 'amount', '=', ...total],
    );
    return [...prefix, ...write, 'RETURNING', 'id'];
  }

  /** A raw statement with a write in its WITH clause. */
  rawWrite(): string[] {
    this.isInWrite = this.mayBeRefused = true;
    const write = ['WITH', 'w', 'AS', '(', ...this.nestedWrite(0), ')'];
    return [...write, ...this.pick([['TABLE', 'w'], this.select([], 0, 'any')])];
  }

  private returning(written: readonly Row[], depth: number): string[] {
    const hasVersions = this.postgresVersion >= 18;
    const isRenamed = hasVersions && this.chance(0.3);
    const versions = !hasVersions ? [] : isRenamed ? ['o', 'n'] : ['old', 'new'];
    const rows = [...written, ...versions.map((alias) => ({ ...written[0], alias }))];
    const star = () => [`${this.name(this.pick(['comment', ...versions]))}.*`];
    return [
      ...(isRenamed ? ['WITH', '(', 'OLD', 'AS', 'o', ',', 'NEW', 'AS', 'n', ')'] : []),
      ...this.one(
        () => [...this.number(rows, depth), 'AS', 'a', ',', ...this.text(rows, depth), 'AS', 'b'],
        () => [...this.column(rows, 'numbers')!, ',', ...this.column(rows, 'texts')!, 'b'],
        () => (this.chance(0.5) ? ['*'] : star()),
      ),
    ];
  }

  /** The tokens of each part of a `GeneratedWrite`. */
  builderWrite(depth: number): { [Part in keyof GeneratedWrite]: string[] } {
    this.isInWrite = this.mayBeRefused = true;
    this.binds = false;
    const isUpdate = this.chance(0.7);
    // Most writes read only open columns, since the others are refused. `doubled` is not mapped.
    const getRows = (hiddenShare: number): Row[] => {
      const { numbers, texts } = this.chance(hiddenShare)
        ? TABLES.comment
        : { numbers: ['id', 'author', 'amount'], texts: ['body'] };
      const all = [...numbers, ...(this.chance(0.1) ? ['doubled'] : [])];
      return ['comment', ''].map((alias) => ({ alias, numbers: all, texts }));
    };
    const canReturn = server === 'postgres' || (server === 'mariadb' && !isUpdate);
    return {
      set: isUpdate ? ['COALESCE(', ...this.number(getRows(0.3), depth), ',', '0', ')'] : undefined,
      where: this.chance(0.4)
        ? ['id', '<', this.pick(['3', '9'])]
        : this.condition(getRows(0.2), depth),
      returning: canReturn && this.chance(0.8) ? this.returning(getRows(1), depth) : undefined,
      cte: server === 'postgres' && this.chance(0.3) ? this.nestedWrite(0) : undefined,
    };
  }

  /** Anything but the statement itself has one column, `id`. */
  query(depth: number, isStatement = false): string[] {
    const outer = this.ctes;
    const tokens: string[] = [];
    if (depth > 0 && this.chance(0.25)) {
      const name = this.pick(
        ['x', 'members', 'comment', 'team', 'tag'].filter((each) => !outer.includes(each)),
      );
      const isRecursive = this.chance(0.3);
      const body = isRecursive
        ? ['SELECT', '1', 'UNION', 'SELECT', 'id', '+', '1', 'FROM', name, 'WHERE', 'id', '<', '3']
        : this.query(depth - 1);
      tokens.push(
        'WITH',
        ...(isRecursive ? ['RECURSIVE'] : []),
        this.name(name),
        '(',
        'id',
        ')',
        'AS',
        '(',
        ...body,
        ')',
      );
      this.ctes = [...outer, name];
    }
    // On SQLite any WITH may be recursive, and would then never end.
    const all = dialect === 'sqlite' && !isStatement ? [] : ['ALL'];
    const isUnion = this.chance(0.2);
    const first = this.term(depth, isStatement && !isUnion ? 'any' : 'one', !isStatement);
    tokens.push(...first);
    // MySQL 9.6 gives no row for `SELECT 3 EXCEPT SELECT NULL`, if the NULL happens to come first.
    const except = server === 'mysql' ? ['UNION', 'DISTINCT'] : ['EXCEPT'];
    if (isUnion)
      tokens.push(
        ...this.pick([['UNION'], ['UNION', ...all], except]),
        ...this.term(depth - 1, 'one', false),
      );
    if (isStatement) tokens.push(...this.ending(tokens, isUnion && first[0] === 'SELECT'));
    this.ctes = outer;
    return tokens;
  }

  mutate(tokens: string[]): void {
    const at = Math.floor(this.random() * tokens.length);
    tokens.splice(
      at,
      this.pick([0, 0, 1]),
      ...this.pick([
        [],
        [this.pick(NOISE)],
        [this.pick(NOISE)],
        [this.pick(tokens)],
        [this.pick(ODD_SPACES)],
      ]),
    );
  }

  /** Joins tokens with odd gaps, and with none wherever that may be allowed. */
  spell(tokens: readonly string[]): string {
    return tokens.reduce((sql, given, index) => {
      let token =
        /^[A-Z]+$/.test(given) && given !== 'SCHEMA' && this.chance(0.3)
          ? given.toLowerCase()
          : given;
      if (given === '\0') {
        const position = this.parameters.push(this.pick([1, 25, 300]));
        token = { postgres: `CAST($${position} AS int)`, mysql: '?', sqlite: '?' }[dialect];
      }
      const previous = tokens[index - 1] ?? ' ';
      const endsNumber = dialect === 'mysql' && NUMBERS.includes(previous) && /\D/.test(previous);
      const mayTouch =
        endsNumber ||
        /[(),]$/.test(previous) ||
        /^[(),]/.test(token) ||
        (/^[A-Z]+$/.test(previous) && /^["`]/.test(token));
      const gap = mayTouch && this.chance(0.5) ? '' : this.chance(0.12) ? this.gap() : ' ';
      return sql + (previous === '*' || previous === '/' ? ` ${gap}` : gap) + token;
    }, '');
  }
}

export function* generate(
  seed: number,
  count: number,
  postgresVersion: number,
): Generator<Generated> {
  const random = randomFrom(seed);
  for (let index = 0; index < count; index++) {
    const grammar = new Grammar(random, index % 2 === 0, postgresVersion);
    const depth = grammar.pick([0, 1, 1, 2]);
    const write = grammar.chance(0.2) ? grammar.builderWrite(Math.min(depth, 1)) : undefined;
    const isRawWrite = !write && dialect === 'postgres' && grammar.chance(0.03);
    const parts = write ?? { sql: isRawWrite ? grammar.rawWrite() : grammar.query(depth, true) };
    const tokenLists = Object.entries(parts).filter(([, tokens]) => tokens);
    const [, target] = grammar.pick(tokenLists);
    // Damage can make a recursion endless, and a join by column names crash MariaDB 10.11, rules or no rules.
    const fragile = dialect === 'mysql' ? ['RECURSIVE', 'NATURAL', 'USING'] : ['RECURSIVE'];
    const mutated = grammar.chance(0.3) && !fragile.some((word) => target.includes(word));
    if (mutated)
      do grammar.mutate(target);
      while (grammar.chance(0.4));
    const texts = Object.fromEntries(
      tokenLists.map(([part, tokens]) => [part, grammar.spell(tokens)]),
    );
    yield {
      sql: texts.sql ?? '',
      write: write && { ...texts, where: texts.where },
      changesData: write !== undefined || isRawWrite,
      mayBeRefused: grammar.mayBeRefused,
      parameters: grammar.parameters,
      mode: grammar.mode,
      mutated,
    };
  }
}
