// A stored value that has to go back to the database travels as an SQL literal which the database
// spelt itself, so no JavaScript type can round it. Anything but plain characters is escaped by its
// code: TypeORM and the drivers react to colons, question marks and spaces even inside quotes.
import { typeName } from '../column-types.js';
import type { ColumnMetadata } from '../internals.js';
import type { Dialect } from './dialect.js';

const PLAIN = /^[\w.+@-]*$/;
const NUMBER = /^-?\d+(\.\d+)?(e[+-]?\d+)?$/i;
const MYSQL_BYTES = /binary|blob|geom|point|linestring|polygon|Buffer|Uint8Array/;
const MYSQL_NUMBERS = /^(Number|Boolean|bool|dec|numeric|fixed|double|real|float|bit)|int(eger)?$/;

/** An expression as text that loses nothing. `column` says what sort of value it is. */
export function selectLiteral(dialect: Dialect, sql: string, column: ColumnMetadata): string {
  if (dialect.name === 'postgres') return `CAST(${sql} AS text)`;
  if (dialect.name === 'sqlite')
    return `CASE typeof(${sql}) WHEN 'text' THEN 'T' || hex(${sql}) ELSE quote(${sql}) END`;
  const type = typeName(column);
  if (MYSQL_BYTES.test(type)) return `HEX(CAST(${sql} AS BINARY))`;
  const number = type === 'float' ? `(${sql}) + 0e0` : type === 'bit' ? `(${sql}) + 0` : sql;
  return `HEX(CONVERT(${number} USING utf8mb4))`;
}

function escapeCode(character: string): string {
  return `\\U${character.codePointAt(0)!.toString(16).padStart(8, '0')}`;
}

/** In the connection's collation, as the app's own values are: MySQL will not compare it with another. */
function mysqlText(text: string, hex: string): string {
  // The connection's character set may lack these.
  if (/[^\0-\uffff]/u.test(text)) return `_utf8mb4 X'${hex}'`;
  const spliced = text.replace(
    /[^\w.+@\u0080-\uffff-]+/g,
    (run) => `',_ascii X'${Buffer.from(run).toString('hex')}','`,
  );
  return `CONCAT('${spliced}')`;
}

/** The literal for what `selectLiteral` gave. */
export function readLiteral(dialect: Dialect, selected: unknown, column: ColumnMetadata): string {
  if (selected === null) return 'NULL';
  const given = selected as string;
  if (dialect.name === 'postgres')
    return PLAIN.test(given) ? `'${given}'` : `E'${given.replace(/[^\w.+@-]/gu, escapeCode)}'`;
  const isMysql = dialect.name === 'mysql';
  if (!isMysql && !given.startsWith('T')) return given;
  const hex = isMysql ? given : given.slice(1);
  const type = typeName(column);
  if (isMysql && MYSQL_BYTES.test(type)) return `X'${hex}'`;
  const text = Buffer.from(hex, 'hex').toString();
  if (isMysql && MYSQL_NUMBERS.test(type) && NUMBER.test(text)) return text;
  if (PLAIN.test(text)) return `'${text}'`;
  // Joined to nothing, the cast loses its affinity, as a plain literal has none.
  return isMysql ? mysqlText(text, hex) : `(CAST(X'${hex}' AS TEXT) || '')`;
}
