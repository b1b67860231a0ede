import { Cursor, words } from './cursor.js';
import { getFunctionColumns } from './expression-keywords.js';
import {
  parseExpressions,
  type Element,
  type Group,
  type References,
} from './expression-parser.js';
import {
  isBareAlias,
  joinLength,
  SELECT_MODIFIERS,
  startsClause,
  startsLock,
  startsQuery,
  startsSetOperator,
  startsUpsert,
  startsWith,
  TAKES_FROM,
} from './keywords.js';
import { getResultNames } from './names.js';
import type {
  Cte,
  Expression,
  FromItem,
  Lock,
  Name,
  Range,
  Scope,
  Select,
  TableUse,
} from './outline.js';
import { toName } from './tokens.js';

/** The common table expressions that a name can stand for: the first `visible` of `ctes`, then `outer`. */
interface CteScope {
  readonly ctes: readonly Cte[];
  readonly visible: number;
  readonly outer?: CteScope;
}

/** The FROM list that is being parsed. */
export interface FromList {
  readonly access: TableUse['access'];
  readonly scope: Scope;
  readonly select?: Select;
}

const BRINGS_TABLES = words('select from join table into');
const CLOSERS = words(') ] ;');
const QUANTIFIERS = words('all distinct');
const UNCONDITIONAL_JOINS = words(', cross natural');
const LOCK_WORDS = words('for update no key share read only lock in mode');
const FETCH_WORDS = words('first next');
const INDEX_HINTS = words('use force ignore');
const INDEX_HINT_WORDS = words('index key for join order group by');

/**
 * Reads queries. Tables can only come in through a few keywords, so the clauses that hold those are
 * read strictly, and an expression is whatever holds none of them outside a subquery.
 */
export abstract class QueryParser {
  readonly tables: TableUse[] = [];
  readonly ctes: Cte[] = [];
  readonly selects: Select[] = [];
  readonly fromItems: FromItem[] = [];
  readonly references: References = { columns: [], equalities: [], hasCalls: false };
  writes = false;
  /** The scope of the column references that are being parsed. */
  protected scope?: Scope;
  private cteScope?: CteScope;
  private readonly cteScopes = new Map<TableUse, CteScope>();

  constructor(protected readonly at: Cursor) {}

  /** Reads a write, if one starts here, and returns its RETURNING list. */
  protected abstract write(): Expression[] | undefined;

  /** Call it at the end: a name may stand for an expression that is declared after it. */
  resolveCtes(): void {
    for (const [use, innermost] of this.cteScopes) {
      if (use.access === 'write' || use.parts.length > 1) continue;
      for (let scope: CteScope | undefined = innermost; scope && !use.cte; scope = scope.outer)
        use.cte = scope.ctes.find(
          ({ name }, index) => index < scope.visible && name.key === use.parts[0].key,
        );
    }
  }

  /** A query or a write, with its WITH clause. Returns the list that gives its result. */
  protected query(namesResult = false): Expression[] {
    const { cteScope, scope } = this;
    if (startsWith(this.at)) this.withClause();
    let items = this.write();
    if (!items) {
      const select = this.term(namesResult);
      this.clauses(select);
      items = select?.items ?? [];
    }
    this.cteScope = cteScope;
    this.scope = scope;
    return items;
  }

  private withClause(): void {
    const { at, cteScope: outer } = this;
    at.expect('with');
    const isRecursive = at.key() === 'recursive' && at.isName(1) && at.key(1) !== 'as';
    if (isRecursive) at.position++;
    const ctes: Cte[] = [];
    do {
      const visible = isRecursive || at.dialect === 'sqlite' ? Infinity : ctes.length;
      this.cteScope = { ctes, visible, outer };
      const cte: Cte = { name: at.name(), columnNames: [] };
      ctes.push(cte);
      const declared = at.key() === '(' ? this.columnList() : undefined;
      at.expect('as');
      for (const word of ['not', 'materialized']) if (at.token()?.name === word) at.position++;
      at.expect('(');
      const items = this.query();
      cte.columnNames = declared ?? getResultNames(items);
      at.expect(')');
      while (at.take('search') || at.take('cycle')) {
        const ends = at.key(-1) === 'search' ? ['set'] : ['using', 'restrict'];
        this.elements(() => ends.includes(at.key()));
        if (!at.take('restrict')) at.position += 2;
      }
    } while (at.take(','));
    this.ctes.push(...ctes);
    this.cteScope = { ctes, visible: Infinity, outer };
  }

  /** One side of a UNION, up to the end of its FROM clause. */
  private term(namesResult: boolean): Select | undefined {
    const { at } = this;
    if (at.key() === 'select') return this.select(namesResult);
    if (at.take('(')) {
      this.query(namesResult);
      at.expect(')');
    } else if (at.take('table')) this.table('bare');
    else {
      at.expect('values');
      const isRowList = at.dialect === 'mysql' && at.token()?.name === 'row';
      const [start, tableCount] = [at.position, this.tables.length];
      this.expressions(this.endsClause);
      // In a subquery of VALUES ROW(…), MySQL ignores every ON condition and the WHERE clause of a
      // merged derived table, including those of a rule's own joins, so no filter is reliable.
      if (isRowList && this.tables.length > tableCount) {
        at.position = start;
        at.fail();
      }
    }
    return undefined;
  }

  private select(namesResult: boolean): Select {
    const { at } = this;
    const scope: Scope = { items: [], outer: this.scope };
    const select: Select = {
      start: at.start,
      end: 0,
      namesResult,
      scope,
      items: [],
      groupBy: [],
      terms: [],
      locks: [],
    };
    this.selects.push(select);
    this.scope = scope;
    at.expect('select');
    at.skip(SELECT_MODIFIERS[at.dialect]);
    if (at.key(-1) === 'distinct' && at.take('on')) select.terms.push(...this.arguments());
    select.items.push(...this.expressions(() => this.endsClause() || this.startsFrom(), true));
    if (at.key() === 'into') this.into();
    if (at.take('from')) this.tableList({ access: 'read', scope, select });
    return select;
  }

  /** The clauses after FROM, and the other sides of a UNION. */
  protected clauses(first: Select | undefined): void {
    const { at } = this;
    const outer = first ? first.scope.outer : this.scope;
    let select = first;
    while (startsClause(at) && at.key() !== 'returning') {
      if (startsSetOperator(at)) {
        if (select) select.end = at.end;
        at.position++;
        at.skip(QUANTIFIERS);
        this.scope = outer;
        select = this.term(false);
      } else if (at.key() === 'into') this.into();
      else if (startsLock(at)) {
        const lock = this.lock();
        select?.locks.push(lock);
      } else {
        // The ORDER BY of a UNION does not see the tables of its last SELECT.
        if (select !== first && at.key() === 'order') this.scope = outer;
        this.clause(select);
      }
    }
    if (select) select.end = at.end;
    this.scope = outer;
  }

  private clause(select: Select | undefined): void {
    const { at } = this;
    const key = at.key();
    at.position += at.key(1) === 'by' ? 2 : 1;
    if (key === 'group') at.skip(QUANTIFIERS);
    if (key === 'fetch') at.skip(FETCH_WORDS);
    const { start } = at;
    const expressions = this.expressions(this.endsClause);
    if (!select) return;
    if (key === 'where') select.where = { start, end: at.end };
    if (key === 'group') select.groupBy.push(...expressions);
    if (key === 'limit' || key === 'fetch') select.limit = expressions[0];
    if (key !== 'group' && key !== 'order') return;
    select.terms.push(...expressions);
    for (const { column } of expressions) {
      if (column?.parts.length !== 1 || column.isStar) continue;
      const [name] = column.parts;
      column.isLabel = select.items.some(({ label }) => label?.key === name.key);
    }
  }

  private lock(): Lock {
    const { at } = this;
    const { start } = at;
    do at.position++;
    while (LOCK_WORDS.has(at.key()) && !startsLock(at));
    let of: Lock['of'];
    if (at.key() === 'of') {
      const ofStart = at.start;
      const tables: Name[][] = [];
      do {
        at.position++;
        tables.push(at.qualifiedName());
      } while (at.key() === ',');
      of = { start: ofStart, end: at.end, tables };
    }
    this.elements(this.endsClause);
    return { start, end: at.end, of };
  }

  private into(): void {
    const { at } = this;
    at.expect('into');
    this.writes = true;
    if (at.dialect === 'postgres') this.table('write');
    else this.expressions(() => this.endsClause() || at.key() === 'from');
  }

  protected readonly endsClause = (): boolean => startsClause(this.at) || startsUpsert(this.at);

  protected startsFrom(): boolean {
    const { at } = this;
    const isComparison =
      at.key(-1) === 'distinct' &&
      (at.key(-2) === 'is' || (at.key(-2) === 'not' && at.key(-3) === 'is'));
    return at.key() === 'from' && !isComparison;
  }

  /** Expressions with commas between them, up to a closing bracket or to where `ends` says. */
  protected expressions(ends?: () => boolean, hasLabels = false): Expression[] {
    const { at, references, scope } = this;
    const context = { dialect: at.dialect, references, scope, hasLabels };
    return parseExpressions(this.elements(ends), context);
  }

  /** The same range as `expressions`, split at its commas. Only its subqueries are parsed. */
  protected elements(ends: () => boolean = () => false, takesFrom = false): Element[][] {
    const { at } = this;
    const items: Element[][] = [[]];
    while (!at.done && !CLOSERS.has(at.key()) && !ends()) {
      const token = at.token()!;
      const { key } = token;
      const item = items[items.length - 1];
      if (key === '(' || key === '[') item.push(this.brackets());
      else if (at.take(',')) items.push([]);
      else if (key === 'in' && at.dialect === 'sqlite' && at.isName(1)) {
        at.position++;
        item.push(token, { kind: 'group', key: '(', items: [], ...this.table('bare').name });
      } else if (key === 'from' ? this.startsFrom() && !takesFrom : BRINGS_TABLES.has(key))
        at.fail();
      else if (token.kind === 'unreadable') at.fail();
      else item.push(at.tokens[at.position++]);
    }
    return items;
  }

  /** A subquery, or the elements of expressions, in brackets. */
  protected brackets(): Group {
    const { at } = this;
    const { start } = at;
    const takesFrom = TAKES_FROM.has(at.key(-1));
    const key = at.key() === '[' ? '[' : '(';
    at.expect(key);
    let items: Element[][] = [];
    // On MySQL, VALUES(x) is also a function.
    const isFunction = at.dialect === 'mysql' && at.key() === 'values' && at.key(1) === '(';
    if (startsQuery(at) && !isFunction) this.query();
    else {
      items = this.elements(() => startsSetOperator(at), takesFrom);
      this.clauses(undefined);
    }
    at.expect(key === '[' ? ']' : ')');
    return { kind: 'group', key, items, start, end: at.end };
  }

  /** Expressions in brackets. */
  protected arguments(): Expression[] {
    const { at, references, scope } = this;
    const owner = at.key(-1);
    return parseExpressions(this.brackets().items, {
      dialect: at.dialect,
      references,
      scope,
      owner,
    });
  }

  /** Column names or definitions in brackets. Returns the keys of the names. */
  private columnList(): string[] {
    return this.brackets().items.flatMap(([first]) =>
      first && first.kind !== 'group' ? toName(first, this.at.dialect).key : [],
    );
  }

  protected tableList(list: FromList): void {
    const { at } = this;
    const { access, scope } = list;
    const endsCondition = (): boolean =>
      [',', 'on', 'using'].includes(at.key()) ||
      (access === 'write' && at.key() === 'set') ||
      joinLength(at) > 0 ||
      startsClause(at);
    // An ON condition sees only the items of its own join.
    let firstJoined = scope.items.length;
    /** The index of the right operand of a join whose condition has not come yet. */
    let pendingOperand: number | undefined;
    this.tableFactor(list);
    for (;;) {
      const join = at.key() === ',' ? 1 : joinLength(at);
      if (join > 0) {
        // In `a JOIN b JOIN c ON x ON y`, x does not see a.
        firstJoined = at.key() === ',' ? scope.items.length : (pendingOperand ?? firstJoined);
        pendingOperand = UNCONDITIONAL_JOINS.has(at.key()) ? undefined : scope.items.length;
        at.position += join;
        this.tableFactor(list);
      } else if (!startsUpsert(at) && at.take('on')) {
        pendingOperand = undefined;
        this.scope = { items: scope.items.slice(firstJoined), outer: scope.outer };
        this.expressions(endsCondition);
      } else if (
        at.key() === 'using' &&
        at.key(1) === '(' &&
        at.isName(2) &&
        [',', ')'].includes(at.key(3))
      ) {
        at.position++;
        pendingOperand = undefined;
        const columnNames = this.columnList();
        if (at.take('as')) this.addFromItem(list, { qualifier: at.name(), columnNames });
      } else break;
    }
    this.scope = scope;
  }

  private addFromItem({ scope }: FromList, item: FromItem): void {
    scope.items.push(item);
    this.fromItems.push(item);
  }

  protected tableFactor(list: FromList): void {
    const { at } = this;
    const { scope, select } = list;
    const [firstTable, firstItem] = [this.tables.length, scope.items.length];
    const isLateral =
      at.key() === 'lateral' &&
      at.dialect !== 'sqlite' &&
      (at.dialect === 'postgres' || at.key(1) === '(');
    if (isLateral) at.position++;
    // Only a lateral subquery and a function's arguments see the preceding items.
    const seesPreceding = isLateral || at.key() !== '(';
    const inner = seesPreceding ? { items: [...scope.items], outer: scope.outer } : scope.outer;
    this.scope = inner;
    let columnNames: string[] = [];
    let functionName: Name | undefined;
    if (at.take('(')) {
      if (startsQuery(at)) columnNames = getResultNames(this.query());
      else {
        this.tableList(list);
        this.scope = inner;
        this.clauses(undefined);
      }
      at.expect(')');
    } else if (at.take('rows', 'from') || this.takeFunctionName()) {
      functionName = toName(at.token(-1)!, at.dialect);
      this.arguments();
      at.take('with', 'ordinality');
    } else return this.aliasedTable(list);
    // A function's alias may be nothing but a list of columns.
    const hasOnlyColumns = at.key(1) === '(' && at.take('as');
    const alias = hasOnlyColumns ? undefined : this.alias();
    if (alias) {
      for (const use of this.tables.slice(firstTable)) use.realiased ||= use.select === select;
      scope.items.length = firstItem;
    }
    const hasColumnList = (alias || hasOnlyColumns) && at.key() === '(';
    this.addFromItem(list, {
      qualifier: alias ?? functionName,
      columnNames: hasColumnList ? this.columnList() : columnNames,
      functionColumnNames:
        functionName && !hasColumnList
          ? getFunctionColumns(functionName.key, alias?.key)
          : undefined,
    });
  }

  private takeFunctionName(): boolean {
    const { at } = this;
    let length = 1;
    while (at.key(length) === '.') length += 2;
    if (!at.isName() || at.key(length) !== '(' || at.key() === 'only') return false;
    // SQLite passes arguments to a virtual table in this way.
    if (at.dialect === 'sqlite') this.table('bare');
    else at.position += length;
    return true;
  }

  private aliasedTable(list: FromList): void {
    const { at } = this;
    const use = this.table(list.access, list.select);
    const readRange = (read: () => void): Range | undefined => {
      const { start, position } = at;
      read();
      return at.position > position ? { start, end: at.end } : undefined;
    };
    if (at.dialect === 'mysql')
      use.partition = readRange(() => at.take('partition') && this.brackets());
    const isSet = list.access === 'write' && at.key() === 'set';
    use.alias = isSet ? undefined : this.alias();
    use.renamesColumns = at.dialect === 'postgres' && use.alias !== undefined && at.key() === '(';
    if (!use.renamesColumns) use.hints = readRange(() => this.hints());
    use.end = at.end;
    const qualifier = use.alias ?? use.parts.at(-1);
    if (use.renamesColumns) this.addFromItem(list, { qualifier, columnNames: this.columnList() });
    else this.addFromItem(list, { qualifier, table: use, columnNames: [] });
  }

  private hints(): void {
    const { at } = this;
    if (at.dialect === 'sqlite') {
      if (at.take('indexed', 'by')) at.name();
      else at.take('not', 'indexed');
    } else if (at.dialect === 'mysql') {
      while (INDEX_HINTS.has(at.key())) {
        at.position++;
        at.skip(INDEX_HINT_WORDS);
        this.brackets();
      }
    } else if (at.take('tablesample')) {
      at.name();
      const before = this.tables.length;
      do this.arguments();
      while (at.take('repeatable'));
      // Hints are moved as they are, so no table may be in one.
      if (this.tables.length > before) at.fail();
    }
  }

  private alias(): Name | undefined {
    const { at } = this;
    return at.take('as') || isBareAlias(at) ? at.name() : undefined;
  }

  /** A table's name. */
  protected table(given: TableUse['access'], select?: Select): TableUse {
    const { at } = this;
    const isOnly = at.dialect === 'postgres' && at.take('only');
    if (BRINGS_TABLES.has(at.key())) at.fail();
    const parts = at.qualifiedName();
    const name = { start: parts[0].start, end: at.end };
    const hasStar = at.dialect === 'postgres' && at.take('*');
    const access = given === 'read' && (isOnly || hasStar) ? 'bare' : given;
    const use: TableUse = { parts, name, access, isOnly, end: at.end, select };
    this.tables.push(use);
    if (this.cteScope) this.cteScopes.set(use, this.cteScope);
    return use;
  }
}
