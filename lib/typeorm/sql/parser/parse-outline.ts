import { Cursor, NotUnderstood, words } from './cursor.js';
import type { Dialect } from '../dialect.js';
import { startsQuery, WRITE_MODIFIERS } from './keywords.js';
import type { Expression, Name, Outline, Scope } from './outline.js';
import { QueryParser } from './query-parser.js';
import type { Token } from './tokens.js';

/** Statements that name no table, unless in a subquery. */
const TABLELESS = words(
  'set reset commit rollback abort end savepoint release start xa call listen unlisten notify deallocate discard',
);
const TRANSACTION_MODES = words(
  'work transaction deferred immediate exclusive isolation level read write only committed uncommitted repeatable serializable not deferrable ,',
);
const EXPLAIN_OPTIONS = words('analyze verbose extended query plan format = json tree traditional');
/** The pragmas that take the name of a table or an index, and read only its definition. */
const SCHEMA_PRAGMAS = words(
  'table_info table_xinfo table_list index_list index_info index_xinfo foreign_key_list',
);
const QUERY_KEYWORDS = words('select with values table');
const SHOW_MODIFIERS = words('extended full');
/** What MySQL's SHOW can list without reading a row. */
const SCHEMA_LISTS = words('columns fields index indexes keys tables triggers');

/** What the text is: statements, expressions with the clauses after them, or a RETURNING list. */
export type SqlForm = 'statements' | 'expressions' | 'returning';

class StatementParser extends QueryParser {
  count = 0;
  /** Whether one of the statements is neither a query nor a write. */
  hasCommand = false;
  items: Expression[] = [];
  readonly rowAliases = new Map<string, Name>();

  parse(form: SqlForm): void {
    if (form === 'statements') this.statements();
    else if (form === 'returning') this.items = this.returning();
    else {
      this.items = this.expressions(this.endsClause);
      this.clauses(undefined);
    }
    if (!this.at.done) this.at.fail();
    this.resolveCtes();
  }

  private statements(): void {
    const { at } = this;
    while (!at.done) {
      if (at.take(';')) continue;
      this.count++;
      if (this.other()) this.hasCommand = true;
      else this.items = this.query(true);
      if (!at.done) at.expect(';');
    }
  }

  protected write(): Expression[] | undefined {
    const { at } = this;
    const scope: Scope = { items: [], outer: this.scope };
    if (at.take('insert') || at.take('replace')) this.insert();
    else if (at.take('update')) this.update(scope);
    else if (at.take('delete')) this.delete(scope);
    else if (at.take('merge', 'into')) this.merge(scope);
    else return undefined;
    this.writes = true;
    this.expressions(() => at.key() === 'returning');
    return at.take('returning') ? this.returning() : [];
  }

  private returning(): Expression[] {
    const { at } = this;
    if (at.dialect === 'postgres' && at.take('with', '(')) {
      do {
        const { name: version } = at.name();
        at.expect('as');
        this.rowAliases.set(version, at.name());
      } while (at.take(','));
      at.expect(')');
    }
    return this.expressions(undefined, true);
  }

  /** MySQL's statements that read a table's definition, and none of its rows. */
  private describe(): boolean {
    const { at } = this;
    if (at.take('describe') || at.take('desc')) {
      // With anything more than a table and a column, it is EXPLAIN.
      at.qualifiedName();
      if (at.isName() || at.token()?.kind === 'string') at.position++;
      if (['table', 'select'].includes(at.key(-2))) at.fail();
    } else if (!at.take('show')) return false;
    else if (at.take('create', 'table') || at.take('create', 'view')) at.qualifiedName();
    else {
      at.skip(SHOW_MODIFIERS);
      if (!SCHEMA_LISTS.has(at.key())) at.fail();
      at.position++;
      while (at.take('from') || at.take('in')) at.qualifiedName();
      if (at.take('like') || at.take('where')) this.expressions();
    }
    return true;
  }

  private other(): boolean {
    const { at } = this;
    if (at.take('begin')) at.skip(TRANSACTION_MODES);
    else if (at.take('explain')) {
      if (at.key() === '(' && at.dialect === 'postgres') this.brackets();
      at.skip(EXPLAIN_OPTIONS);
      this.query();
    } else if (at.take('pragma')) {
      const pragma = at.qualifiedName().pop()!;
      if (at.take('=')) this.expressions();
      else if (SCHEMA_PRAGMAS.has(pragma.name) && at.key() === '(') this.brackets();
    } else if (at.dialect === 'postgres' && at.take('show')) this.expressions();
    // MariaDB's SET STATEMENT runs another statement.
    else if (TABLELESS.has(at.key()) && at.key(1) !== 'statement') this.expressions();
    else return at.dialect === 'mysql' && this.describe();
    return true;
  }

  private modifiers(): void {
    const { at } = this;
    if (at.dialect === 'mysql') at.skip(WRITE_MODIFIERS);
    else if (at.dialect === 'sqlite' && at.take('or')) at.name();
  }

  private insert(): void {
    const { at } = this;
    this.modifiers();
    at.take('into');
    this.table('write');
    if (at.take('as')) at.name();
    if (at.take('partition')) this.brackets();
    if (at.key() === '(') this.arguments();
    if (at.take('overriding')) at.position += 2;
    if (startsQuery(at) || at.key() === '(') this.query();
    else {
      this.expressions(() => this.endsClause() || at.key() === 'select');
      this.clauses(undefined);
    }
  }

  private update(scope: Scope): void {
    const { at } = this;
    this.modifiers();
    this.tableList({ access: 'write', scope });
    at.expect('set');
    this.expressions(() => this.startsFrom() || at.key() === 'returning');
    if (at.take('from')) this.tableList({ access: 'read', scope });
  }

  private delete(scope: Scope): void {
    const { at } = this;
    this.modifiers();
    // On MySQL, any of the tables may be the one that is deleted from.
    if (at.dialect === 'mysql') this.expressions(() => at.key() === 'from');
    at.expect('from');
    this.tableList({ access: 'write', scope });
    if (at.take('using'))
      this.tableList({ access: at.dialect === 'mysql' ? 'write' : 'read', scope });
  }

  private merge(scope: Scope): void {
    this.tableFactor({ access: 'write', scope });
    this.at.expect('using');
    this.tableList({ access: 'read', scope });
  }
}

/** Parses `tokens`, among which are no comments. */
export function parseOutline(
  tokens: readonly Token[],
  dialect: Dialect['name'],
  form: SqlForm,
): Outline {
  const at = new Cursor(tokens, dialect);
  const parser = new StatementParser(at);
  let stop: Token | undefined;
  try {
    parser.parse(form);
  } catch (error) {
    if (!(error instanceof NotUnderstood)) throw error;
    stop = at.token() ?? tokens.at(-1);
  }
  const { tables, fromItems, ctes, selects, items, rowAliases, references } = parser;
  const first = tokens.find(({ key }) => key !== '(' && key !== ';');
  const isWrite = parser.writes || parser.hasCommand || stop !== undefined;
  return {
    isQuery:
      QUERY_KEYWORDS.has(first?.key ?? '') &&
      parser.count === 1 &&
      !parser.writes &&
      !parser.hasCommand,
    isWrite,
    tables,
    fromItems,
    ctes,
    selects,
    columns: references.columns.sort((a, b) => a.start - b.start),
    equalities: references.equalities,
    hasCalls: references.hasCalls,
    items,
    rowAliases,
    stop,
  };
}
