import { formsOf } from './by-hand.mjs';
import { serve } from './harness.mjs';
import { defineLibrary, dialectOf, JOINER, queriesOf, userOf } from './library.mjs';
import { startContext } from './nest-context.mjs';

const mode = process.argv[2];
const { timeLimit, ...options } = JSON.parse(process.argv[3]);
const library = mode === 'grant' ? await import('nestjs-grant') : undefined;
const classes = defineLibrary(library);
const { dataSource, grant } = await startContext(
  { ...options, poolSize: 1 },
  classes.entities,
  library,
);
const dialect = dialectOf(dataSource);
const queries = queriesOf(dataSource, classes);

const written = new Map();

/** An app has its SQL ready, so writing it is not timed. */
function formOf({ rule, query, form }, alias) {
  const key = `${rule} ${query} ${form} ${alias}`;
  if (!written.has(key)) written.set(key, formsOf(rule, query, dialect, alias)[form]);
  return written.get(key);
}

function call(cell, turn) {
  const { rule, query } = cell;
  const user = userOf(rule === 'joiner' ? JOINER : 1 + (turn % 200), rule);
  if (grant) return grant.runAs(user, () => queries[query](rule, user));
  return queries[query](rule, user, (alias) => formOf(cell, alias));
}

/** Only a form's first try has a time limit. One that just made it must not fail while it is timed. */
async function firstTry(cell) {
  const limit = (value) => timeLimit && dataSource.query(`SET ${timeLimit[0]} = ${value}`);
  await limit(timeLimit?.[1] * cell.patience);
  try {
    return await call(cell, 6);
  } finally {
    await limit(0);
  }
}

let turn = 0;
serve(true, async (task, cell, count) => {
  if (task === 'vacuum') return void (await dataSource.query('VACUUM ANALYZE'));
  if (task === 'forms' && ['find', 'save'].includes(cell.query)) return ['find options'];
  if (task === 'forms') return Object.keys(formsOf(cell.rule, cell.query, dialect, 'any'));
  if (task === 'answer') return JSON.stringify([await firstTry(cell)]);
  const start = process.hrtime.bigint();
  for (let index = 0; index < count; index++) await call(cell, ++turn);
  return Number(process.hrtime.bigint() - start) / count;
});
