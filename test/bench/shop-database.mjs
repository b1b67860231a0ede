import { withDatabase } from './databases.mjs';
import { range } from './entities.mjs';
import { defineShop, USERS } from './shop.mjs';

async function fill(shop) {
  const fields = range(12, (index) => `f${index}`);
  const statements = [
    `INSERT INTO team ("leadId") SELECT n FROM generate_series(1, ${USERS}) n`,
    `INSERT INTO doc ("ownerId", "teamId", title, body) SELECT n % ${USERS} + 1, n % ${USERS} + 1, 'title ' || n, md5(n::text) FROM generate_series(1, 1000000) n`,
    `INSERT INTO log ("ownerId", title, body) SELECT n % 1000 + 1, 'title ' || n, md5(n::text) FROM generate_series(1, 20000) n`,
    ...range(
      7,
      (level) =>
        `INSERT INTO level${level} ("ownerId", "parentId", ${fields}) SELECT (n - 1) / 20 + 1, n, ${fields.map((field) => `'${field} ' || n`)} FROM generate_series(1, 20000) n`,
    ),
    'VACUUM ANALYZE',
  ];
  for (const statement of statements) await shop.query(statement);
}

/** Gives `work` the URL of a database with a million documents, and drops it afterwards. */
export function withShopDatabase(work) {
  return withDatabase('postgres', defineShop().entities, fill, ({ url }) => work(url));
}
