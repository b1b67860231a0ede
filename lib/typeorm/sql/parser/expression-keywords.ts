// The words in an expression that are known not to be columns. Any other name is a column reference,
// so an omission here can cause a refusal, but cannot hide a column.
import type { Dialect } from '../dialect.js';
import { words } from './cursor.js';

type ByDialect = Readonly<Record<Dialect['name'], ReadonlySet<string>>>;

function byDialect(common: string, own: Partial<Record<Dialect['name'], string>>): ByDialect {
  const merge = (extra?: string): ReadonlySet<string> =>
    words(extra ? `${common} ${extra}` : common);
  return { postgres: merge(own.postgres), mysql: merge(own.mysql), sqlite: merge(own.sqlite) };
}

/** Reserved words that precede an operand. */
export const PREFIXES = byDialect('not case when distinct all from exists values where', {
  postgres: 'any some array variadic symmetric asymmetric both leading trailing',
  mysql: 'binary interval both leading trailing match',
});

/** Reserved words that are a constant operand. */
export const CONSTANTS = words('null true false default');

/** Reserved words that call a function without brackets. */
export const NILADIC_FUNCTIONS = byDialect('current_date current_time current_timestamp', {
  postgres:
    'localtime localtimestamp user current_user session_user current_role current_schema current_catalog',
  mysql: 'localtime localtimestamp utc_date utc_time utc_timestamp current_user',
});

const UNITS =
  'microsecond second minute hour day week month quarter year year_month day_hour day_minute day_second hour_minute hour_second minute_second';

/** Words that end an operand, and are never taken for a label. */
export const OPERAND_ENDINGS = words(`end null isnull notnull ${UNITS}`);

/** Keywords that follow an operand, and are followed by another. */
export const INFIXES = [
  'and,or,xor,is,in,between,like,ilike,rlike,regexp,glob,match,escape,div,mod,overlaps,similar to',
  'sounds like,member of,at time zone,when,then,else,from,for,placing,value,separator,against',
  'using,where,order by,limit,offset,rows,range,groups',
].flatMap((line) => line.split(',').map((phrase) => phrase.split(' ')));

/** Keywords that follow an operand, and are followed by no other. */
export const POSTFIXES = [
  'not,filter,within group,preceding,following,at local,to',
  'precision,varying,integer,int,array,with time zone,without time zone,row only,rows only',
  'is json object,is not json object,is json scalar,is not json scalar',
  'is unknown,is not unknown,is json,is not json,null on null,absent on null',
  'in boolean mode,in natural language mode,with query expansion,with rollup',
].flatMap((line) => line.split(',').map((phrase) => phrase.split(' ')));

export const SORT_ORDERS = [['asc'], ['desc'], ['nulls', 'first'], ['nulls', 'last']];

/** Keywords that follow an operand, and are followed by the name of a type, collation or window. */
export const NAME_PREFIXES = 'as,::,collate,over,returning,charset,character set'
  .split(',')
  .map((phrase) => phrase.split(' '));

/** Keywords in the place of an operand in the brackets after OVER or WITHIN GROUP. */
export const WINDOW_PREFIXES = ['partition by', 'order by', 'between'].map((it) => it.split(' '));
export const WINDOW_BOUNDS = ['unbounded preceding', 'unbounded following', 'current row'].map(
  (phrase) => phrase.split(' '),
);

/** Functions whose first argument is a keyword. */
export const TAKES_UNIT: ByDialect = {
  postgres: words('extract'),
  mysql: words('extract timestampadd timestampdiff get_format'),
  sqlite: new Set(),
};

/** The column names of table functions that have no column list. `alias` is the function's alias. */
export function getFunctionColumns(functionName: string, alias = functionName): string[] {
  if (/^jsonb?_(each(_text)?|tree)$/.test(functionName)) return ['key', 'value'];
  if (/^jsonb?_array_elements(_text)?$/.test(functionName)) return ['value', alias];
  return /^(unnest|generate_series|jsonb?_object_keys)$/.test(functionName) ? [alias] : [];
}
