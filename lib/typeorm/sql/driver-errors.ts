// A database may evaluate the app's expressions on a hidden row, and quote its value in an error.
// Only the errors listed here are known not to. Every other error counts as one that does.
import { redactErrorMessage } from '../../support/error-message.js';
import { isObject, type Bag } from '../../support/objects.js';
import type { Statement } from '../internals.js';
import { driverErrorOf, type Dialect } from './dialect.js';

const WITHHELD = 'The values are withheld.';

// By SQLSTATE: connection, constraint, transaction state, authentication, savepoint, rollback,
// resources, lock timeout, cancellation; then a string too long, and missing privileges.
const POSTGRES_SAFE_CODES = /^(?:08|23|25|28|3B|40|53|55P03|57|22001|42501)/;

// By number, because the driver's names for MariaDB's own numbers are MySQL's.
const MYSQL_SAFE_NUMBERS = new Set(
  Object.values({
    constraint: [1022, 1048, 1062, 1169, 1216, 1217, 1451, 1452, 1586, 1761, 1762, 3819, 4025],
    columnValue: [1264, 1265, 1364, 1406, 1906, 3105],
    lock: [1020, 1099, 1100, 1180, 1205, 1206, 1213, 1614, 1637, 3101, 3572],
    cancellation: [1028, 1317, 1969, 3024],
    connection: [1040, 1047, 1053, 1152, 1153, 1158, 1159, 1160, 1161, 1927, 4031],
    resources: [1021, 1037, 1038, 1041, 1114],
    privileges: [1044, 1045, 1142, 1143, 1175, 1227, 1290, 1370, 1792, 1836],
    syntax: [1064, 1111, 1136, 1149, 1221, 1222, 1235, 1241, 1248, 1582, 1583],
    names: [1046, 1049, 1051, 1052, 1054, 1060, 1066, 1109, 1146, 1176, 1191, 1305, 1630],
    semantics: [1055, 1056, 1093, 1140, 1267, 1270, 1271, 1288, 3065],
  }).flat(),
);

// sql.js gives no codes, and SQLite has a single one for both syntax errors and failed expressions.
const SQLITE_SAFE_CODES =
  /^SQLITE_(?:CONSTRAINT|BUSY|LOCKED|INTERRUPT|READONLY|FULL|IOERR|NOMEM|CANTOPEN|CORRUPT)/;
const SQLITE_SAFE_MESSAGES =
  /^(?:[A-Z ]+ constraint failed|near "[^]*": syntax error$|incomplete input$|unrecognized token: |no such (?:table|column|function|index|collation sequence): |ambiguous column name: |misuse of |wrong number of arguments to |table \S+ has no column named |(?:The )?database |Database closed$|interrupted$)/;
// What the drivers throw while they prepare a statement or bind its parameters.
const SQLITE_DRIVER_MESSAGES =
  /^(?:SQLite3 can only bind |Too (?:many|few) parameter values |Missing named parameter|The supplied SQL string |Wrong API use )/;

/** The properties of an error that never hold a stored value. Its messages are redacted instead. */
const SAFE_PROPERTIES = new Set(
  'name code errno sqlState severity position schema table column dataType constraint file line routine sql query'.split(
    ' ',
  ),
);
const MESSAGE_PROPERTIES = ['message', 'sqlMessage'];

/** Whether PL/pgSQL's RAISE or ASSERT, or MySQL's SIGNAL, made the error, with any text and code. */
function isRaisedByApp({ routine, errno }: Bag): boolean {
  return /^exec_stmt_(?:raise|assert)$/.test(String(routine)) || errno === 1644 || errno === 1643;
}

/** Whether a trigger raised the error. That is the app's message about a row that it may write. */
function isRaisedByTrigger(error: Bag, sql: string, dialect: Dialect['name']): boolean {
  if (/^(?:\s*\/\*[^]*?\*\/)?[\s(]*(?:select|values)\b/i.test(sql)) return false;
  // SQLite's own messages put each value in quotes.
  if (dialect === 'sqlite') return !error.code && !/['"]/.test(String(error.message));
  // The last line of the context names the outermost function.
  const name = /([^\s."]+)"?\([^\n]*$/.exec(String(error.where))?.[1];
  return (
    isRaisedByApp(error) &&
    !(name && new RegExp(`\\b${RegExp.escape(name)}"?\\s*\\(`, 'i').test(sql))
  );
}

function isListedAsSafe(error: Bag, dialect: Dialect['name']): boolean {
  const { code, severity, position, where, sqlState, errno, message } = error;
  if (dialect === 'sqlite')
    return (
      SQLITE_SAFE_CODES.test(String(code)) ||
      [SQLITE_SAFE_MESSAGES, SQLITE_DRIVER_MESSAGES].some((pattern) =>
        pattern.test(String(message)),
      )
    );
  // Without these properties, the error is the driver's own, such as a lost connection or a timeout.
  if (dialect === 'mysql') return !sqlState || MYSQL_SAFE_NUMBERS.has(errno as number);
  if (!severity || POSTGRES_SAFE_CODES.test(String(code))) return true;
  // PostgreSQL has read no row while it parses the statement, or binds a parameter.
  return where ? /^(?:unnamed )?portal .*parameter \$/m.test(where as string) : Boolean(position);
}

/** Whether `error`, from running `sql`, may quote a value of a row that an expression failed on. */
export function mayQuoteRow(error: unknown, sql: string, dialect: Dialect['name']): boolean {
  if (!isObject(error) || !isObject(error.driverError)) return false;
  const { driverError } = error;
  if (isRaisedByTrigger(driverError, sql, dialect)) return false;
  return isRaisedByApp(driverError) || !isListedAsSafe(driverError, dialect);
}

/** Whether the `detail` of a constraint violation quotes only a key that has none of `hiddenColumns`. */
function isVisibleKey(detail: string, hiddenColumns: readonly string[]): boolean {
  const key = /^Key \((.*?)\)=/.exec(detail)?.[1];
  return (
    key !== undefined &&
    !detail.includes('conflicts with') &&
    !hiddenColumns.some((name) => key.includes(name))
  );
}

function replaceMessages(holder: Bag, replace: (message: string) => string): void {
  const { message, stack } = holder;
  for (const name of MESSAGE_PROPERTIES)
    if (typeof holder[name] === 'string') holder[name] = replace(holder[name]);
  if (typeof stack === 'string' && typeof message === 'string')
    holder.stack = stack.replace(message, () => holder.message as string);
}

/**
 * Removes stored values from a `QueryFailedError`, in place, and returns it with its code intact.
 * `hiddenColumns` is given for a write to a table that the caller cannot read in full: a constraint
 * violation quotes the written row, its key, or the row that it conflicts with.
 */
export function sanitizeDriverError(
  error: unknown,
  dialect: Dialect['name'],
  hiddenColumns?: readonly string[],
): unknown {
  if (!isObject(error) || !isObject(error.driverError)) return error;
  const [sql, parameters] = [String(error.query), error.parameters ?? []] as Statement;
  // A plain INSERT evaluates nothing but the app's own values.
  const readsRows = !/^\s*insert\b/i.test(sql) || /\b(?:select|update)\b/i.test(sql);
  const isUnsafe = readsRows && mayQuoteRow(error, sql, dialect);
  // The text of the app's own functions has no known form.
  const isFreeText = isRaisedByApp(driverErrorOf(error));
  const redact = (message: string): string =>
    isFreeText ? WITHHELD : redactErrorMessage(message, sql, Object.values(parameters));
  for (const holder of [error, error.driverError]) {
    if (isUnsafe) {
      replaceMessages(holder, redact);
      for (const [name, value] of Object.entries(holder)) {
        const isKept = SAFE_PROPERTIES.has(name) || MESSAGE_PROPERTIES.includes(name);
        if (typeof value === 'string' && !isKept && name !== 'stack') holder[name] = WITHHELD;
      }
    } else if (hiddenColumns) {
      if (typeof holder.detail === 'string' && !isVisibleKey(holder.detail, hiddenColumns))
        holder.detail = WITHHELD;
      if (hiddenColumns.length > 0)
        replaceMessages(holder, (message) =>
          message.replace(/(?<=Duplicate entry |, record )'[^]*'(?= for key| would lead)/, "'…'"),
        );
    }
  }
  return error;
}
