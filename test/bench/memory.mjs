import assert from 'node:assert/strict';
import { withDatabase } from './databases.mjs';
import { printHeader, printRow, spawnSide } from './harness.mjs';
import { defineOrders, fillOrders, ROW_COUNT } from './orders.mjs';

const HEAP_LIMIT_MB = Number(process.env.HEAP_LIMIT_MB ?? 512);
const RELATIONS = {
  'Two to-one': { customer: true, product: true },
  'To-one and to-many': { customer: true, lines: true },
};

// `fork` gives a child process the options of its parent.
process.execArgv.push(`--max-old-space-size=${HEAP_LIMIT_MB}`);

/** Requests the route once, from a new process. Throws if that process runs out of memory. */
async function measureRoute(options) {
  const side = await spawnSide('memory-side.mjs', JSON.stringify(options));
  try {
    const response = await fetch(`${side.ready}/purchases`);
    assert.equal(response.status, 200);
    return { body: await response.json(), peak: `${Math.round((await side.ask()) / 2 ** 20)} MB` };
  } finally {
    side.stop();
  }
}

/** What the field rules of `defineOrders` leave of a row, or of a list of rows, for user 1. */
function applyFieldRules(value) {
  if (Array.isArray(value)) return value.map(applyFieldRules);
  const row = { ...value };
  for (const relation of ['customer', 'product', 'lines'])
    if (row[relation]) row[relation] = applyFieldRules(row[relation]);
  if (row.ownerId === 1) return row;
  delete row.note;
  return { ...row, email: '***' };
}

async function measureRow(options) {
  const plain = await measureRoute(options);
  assert.equal(plain.body.length, ROW_COUNT);
  const peaks = [plain.peak];
  for (const rules of ['rows', 'fields']) {
    const expected = rules === 'rows' ? plain.body : applyFieldRules(plain.body);
    for (const isSystemLoad of [false, true]) {
      const { body, peak } = await measureRoute({ ...options, rules, isSystemLoad });
      assert.equal(body.length, ROW_COUNT);
      body.forEach((row, index) => assert.deepEqual(row, expected[index]));
      peaks.push(peak);
    }
  }
  return peaks;
}

await withDatabase('postgres', defineOrders().entities, fillOrders, async ({ url }) => {
  printHeader(
    `Peak heap for ${ROW_COUNT.toLocaleString('en')} rows, with a limit of ${HEAP_LIMIT_MB} MB`,
    'Relations',
    'Plain TypeORM',
    'Row rules',
    'Row rules, system load',
    'Field rules',
    'Field rules, system load',
  );
  for (const isTransformed of [false, true]) {
    for (const [name, relations] of Object.entries(RELATIONS)) {
      const label = isTransformed ? `${name}, \`ClassSerializerInterceptor\`` : name;
      printRow(label, ...(await measureRow({ url, relations, isTransformed })));
    }
  }
});
