// Every rule by every query. Arguments narrow it: node plans.mjs mariadb 200000 either page
import assert from 'node:assert/strict';
import { TITLES, withDatabase } from './databases.mjs';
import {
  duration,
  inFreshProcesses,
  interleave,
  median,
  printHeader,
  printRow,
  PROCESSES,
  spawnSide,
  spread,
} from './harness.mjs';
import { defineLibrary, fillLibrary } from './library.mjs';

const only = (all) => {
  const named = all.filter((name) => process.argv.includes(String(name)));
  return named.length > 0 ? named : all;
};
const RULES = only([
  'own',
  'membership',
  'either',
  'wide',
  'tenant',
  'deny',
  'parent',
  'permitted',
  'joiner',
]);
const QUERIES = only(['list', 'page', 'count', 'byId', 'joined', 'update', 'delete']);
const MATRIX = RULES.flatMap((rule) => QUERIES.map((query) => ({ rule, query, rounds: 7 })));
// These have closer goals than the matrix, and so take more rounds.
const EVERYDAY = [
  { title: "Mine, or my team's", rule: 'either', query: 'list' },
  { title: 'Own', rule: 'own', query: 'find' },
  { title: 'Own, with hidden fields', rule: 'hidden', query: 'find' },
  { title: 'Load and save', rule: 'own', query: 'save' },
].map((cell) => ({ ...cell, rounds: 41 }));
const SAMPLE = 10e6;
const WARM_ROUNDS = 5;
const isVerbose = process.argv.includes('verbose');

/** By cell: the forms that were not hopeless when they were last tried on the database at hand. */
const promising = new Map();

/** The fastest form that gives the expected answer within the time limit. */
async function bestForm(plain, cell, expected, patience = 1) {
  const times = [];
  for (const form of promising.get(cell) ?? (await plain.ask('forms', cell))) {
    const start = process.hrtime.bigint();
    const answer = await plain.ask('answer', { ...cell, form, patience }).catch((error) => {
      if (!/statement timeout|max_statement_time/.test(error.message)) throw error;
    });
    if (answer === undefined) continue;
    assert.equal(answer, expected, JSON.stringify({ ...cell, form }));
    times.push([form, Number(process.hrtime.bigint() - start)]);
  }
  if (times.length === 0) return bestForm(plain, cell, expected, 4 * patience);
  const least = Math.min(...times.map(([, time]) => time));
  promising.set(
    cell,
    times.filter(([, time]) => time < 10 * least + 10e6).map(([form]) => form),
  );
  const close = times.filter(([, time]) => time < 5 * least + 5e6);
  const count = Math.ceil(SAMPLE / 3 / least);
  const result = await interleave(
    Object.fromEntries(
      close.map(([form]) => [form, () => plain.ask('time', { ...cell, form }, count)]),
    ),
    3,
  );
  return Object.entries(result).sort(([, a], [, b]) => a.value - b.value)[0];
}

/** Each process looks for the best form anew, since rolled-back writes can change a form's plan. */
async function measure(plain, grant, cell, best) {
  best.set(cell, await bestForm(plain, cell, await grant.ask('answer', cell)));
  const [form, { value }] = best.get(cell);
  const count = Math.ceil(SAMPLE / value);
  const samplers = {
    plain: () => plain.ask('time', { ...cell, form }, count),
    grant: () => grant.ask('time', cell, count),
  };
  // Each cell takes paths of its own through the code, which the compiler has yet to see.
  if (value < SAMPLE) await interleave(samplers, WARM_ROUNDS);
  const { grant: ours } = await interleave(samplers, value > 10 * SAMPLE ? 1 : cell.rounds);
  return ours.ratio;
}

/** Until the compiler has seen TypeORM's and the library's code often enough. */
async function warmUp(plain, grant) {
  const cells = [...QUERIES.map((query) => ({ rule: 'either', query })), ...EVERYDAY];
  for (let round = 0; round < 3; round++) {
    for (const cell of cells) {
      await Promise.all([
        plain.ask('time', { ...cell, rule: 'own', form: 'in' }, 400),
        grant.ask('time', cell, 400),
      ]);
    }
  }
}

function print(title, ratiosOf, best) {
  const detail = (cell) =>
    isVerbose ? ` ${duration(best.get(cell)[1].value)} ${best.get(cell)[0]}` : '';
  const short = (cell) => median(ratiosOf(cell)).toFixed(2);
  printHeader(title, 'Rule', ...QUERIES);
  for (const rule of RULES) {
    const cells = MATRIX.filter((cell) => cell.rule === rule);
    printRow(
      rule,
      ...cells.map((cell) => (isVerbose ? spread(ratiosOf(cell)) + detail(cell) : short(cell))),
    );
  }
  const widths = MATRIX.map(ratiosOf).map(
    (all) => (Math.max(...all) - Math.min(...all)) / median(all),
  );
  console.log(
    `\nBetween processes, the median cell varies by ${Math.round(100 * median(widths))}%.`,
  );
  for (const cell of EVERYDAY)
    console.log(`${cell.title}: ${spread(ratiosOf(cell))}${detail(cell)}`);
}

/** So that no time is lost on a form that reads a table once for each row. */
const TIME_LIMIT = {
  postgres: { timeLimit: ['statement_timeout', 3000] },
  mariadb: { timeLimit: ['max_statement_time', 3] },
};

for (const kind of only(Object.keys(TITLES))) {
  promising.clear();
  for (const rows of only([200_000, 2_000_000])) {
    const fill = (dataSource) => fillLibrary(dataSource, rows);
    await withDatabase(kind, defineLibrary().entities, fill, async (options) => {
      const best = new Map();
      const runs = await inFreshProcesses(
        () => [
          spawnSide('plans-side.mjs', 'plain', JSON.stringify({ ...options, ...TIME_LIMIT[kind] })),
          spawnSide('plans-side.mjs', 'grant', JSON.stringify(options)),
        ],
        async (plain, grant) => {
          await warmUp(plain, grant);
          // Rolled-back writes leave dead rows, which PostgreSQL counts as live until it looks.
          if (kind === 'postgres') await plain.ask('vacuum');
          const ratios = new Map();
          for (const cell of [...EVERYDAY, ...MATRIX])
            ratios.set(cell, await measure(plain, grant, cell, best));
          return ratios;
        },
        Math.min(PROCESSES, 3),
      );
      const ratiosOf = (cell) => runs.map((ratios) => ratios.get(cell));
      print(`${TITLES[kind]}, ${rows.toLocaleString('en')} rows`, ratiosOf, best);
    });
  }
}
