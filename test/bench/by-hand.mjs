// The rules of library.mjs as SQL, in every form that we know. The fastest is the baseline.
import { isOnNotes } from './library.mjs';

const OWN = { sql: (doc) => `${doc}."ownerId" = :me` };
const PUBLISHED = { sql: (doc) => `${doc}.published = TRUE` };
const MEMBERSHIP = { near: '"teamId"', table: 'member', far: '"teamId"' };
const SHARES = { near: 'id', table: 'share', far: '"docId"' };
const EITHER = [OWN, MEMBERSHIP];
const WIDE = [PUBLISHED, OWN, MEMBERSHIP, SHARES];

const RULES = {
  own: { any: [OWN] },
  membership: { any: [MEMBERSHIP] },
  either: { any: EITHER },
  wide: { any: WIDE },
  tenant: { any: WIDE, also: (doc) => `${doc}."tenantId" = :tenant` },
  deny: { any: EITHER, also: (doc) => `${doc}.locked = FALSE` },
  parent: { any: EITHER },
  permitted: { any: EITHER },
  joiner: { any: EITHER },
};

/** Ways to say that `column` is among the `far` values of the rows in `from` that meet `where`. */
const AMONG = {
  exists: (column, far, from, where) =>
    `EXISTS (SELECT 1 FROM ${from} WHERE ${far} = ${column} AND ${where})`,
  in: (column, far, from, where) => `${column} IN (SELECT ${far} FROM ${from} WHERE ${where})`,
  array: (column, far, from, where) =>
    `${column} = ANY(ARRAY(SELECT ${far} FROM ${from} WHERE ${where}))`,
};

function branchSql({ sql, near, table, far }, doc, among) {
  return sql?.(doc) ?? among(`${doc}.${near}`, `x.${far}`, `${table} x`, 'x."userId" = :me');
}

const and = (...parts) => parts.filter(Boolean).join(' AND ');

/** The ids of the permitted documents, from one SELECT for each branch. */
function union({ any, also }, extra, tail = '') {
  const selects = any.map((branch, index) => {
    const where = and(also?.('b'), extra?.('b'), branchSql(branch, 'b', AMONG.in));
    const select = `SELECT b.id FROM "doc" b WHERE ${where}`;
    return tail ? `SELECT id FROM (${select} ${tail}) l${index}` : select;
  });
  return `(${selects.join(' UNION ')}) u`;
}

/** Conditions on the documents called `doc`, by the name of their form. */
function onDocs(rule, dialect, doc, isPage) {
  const forms = Object.entries(AMONG)
    .filter(([name]) => name !== 'array' || dialect === 'postgres')
    .map(([name, among]) => [
      name,
      and(rule.also?.(doc), `(${rule.any.map((it) => branchSql(it, doc, among)).join(' OR ')})`),
    ]);
  forms.push(['union', `${doc}.id IN (SELECT id FROM ${union(rule)})`]);
  if (isPage) {
    const pages = union(rule, undefined, 'ORDER BY b.id LIMIT 20');
    forms.push(['pages', `${doc}.id IN (SELECT id FROM ${pages})`]);
  }
  return forms;
}

/** Each form is a `where` for the rows called `alias`, or a `join` for MySQL's UPDATE and DELETE. */
export function formsOf(name, query, dialect, alias) {
  const rule = RULES[name];
  const isParent = isOnNotes(name);
  const forms = isParent
    ? onDocs(rule, dialect, 'p').flatMap(([inner, where]) =>
        Object.entries(AMONG)
          .filter(([outer]) => outer !== 'array' || dialect === 'postgres')
          .map(([outer, among]) => [
            `${outer} of ${inner}`,
            among(`${alias}."docId"`, 'p.id', '"doc" p', where),
          ]),
      )
    : onDocs(rule, dialect, alias, query === 'page');
  const quoted = (sql) => (dialect === 'mysql' ? sql.replaceAll('"', '`') : sql);
  const found = Object.fromEntries(forms.map(([form, sql]) => [form, { where: quoted(sql) }]));
  if (dialect === 'mysql' && (query === 'update' || query === 'delete')) {
    const ids = union(rule, isParent ? undefined : (doc) => `${doc}.archived = TRUE`);
    found.join = { join: quoted(`JOIN ${ids} ON u.id = ${alias}.${isParent ? '"docId"' : 'id'}`) };
  }
  return found;
}
