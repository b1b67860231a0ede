import assert from 'node:assert/strict';
import {
  duration,
  inFreshProcesses,
  interleave,
  median,
  printHeader,
  printRow,
  spawnSide,
  spread,
} from './harness.mjs';
import { withShopDatabase } from './shop-database.mjs';

// The name, what it is, the goal, and how many calls make one sample.
const CASES = [
  ['column', '`find` of 20 rows in a million, own-column scope', 1.05, 40],
  ['relation', 'The same, relational scope', 1.05, 30],
  ['shares', 'The same, 1,000 shares', 1.05, 10],
  ['fieldRules', 'Seven related resources, twelve field rules each', 1.15, 3],
  ['allFields', "Seven related resources, `fields: ['*']`", 1.15, 3],
  ['save', 'One `save`', 1.15, 20],
  ['insert', '`insert` of 1,000 rows', 1.15, 1],
  ['unprotected', '`find` on an unprotected entity', 1.02, 40],
].filter(([name]) => process.argv.length === 2 || process.argv.includes(name));

async function measure([name, , , count], sides) {
  const { plain, grant } = sides;
  const expected = await plain.ask('answer', name);
  assert.ok(!Array.isArray(expected) || expected.length === 20, name);
  assert.deepEqual(await grant.ask('answer', name), expected);
  if (['column', 'relation', 'shares'].includes(name)) {
    const indexes = await plain.ask('indexes', name);
    assert.ok(indexes.length > 0, name);
    assert.deepEqual(await grant.ask('indexes', name), indexes);
  }
  const samplers = Object.fromEntries(
    Object.entries(sides).map(([mode, side]) => [mode, () => side.ask('time', name, count)]),
  );
  await interleave(samplers, name === 'insert' ? 20 : 120);
  return interleave(samplers, 41);
}

await withShopDatabase(async (url) => {
  const runs = await inFreshProcesses(
    () => ['plain', 'grant', 'context'].map((mode) => spawnSide('database-side.mjs', mode, url)),
    async (plain, grant, context) => {
      const results = [];
      for (const each of CASES) results.push(await measure(each, { plain, grant, context }));
      return results;
    },
  );
  printHeader('On PostgreSQL', 'Work', 'By hand', 'Ratio', 'Goal', 'Async context alone');
  CASES.forEach(([, title, goal], index) => {
    const all = (side, part) => runs.map((results) => results[index][side][part]);
    printRow(
      title,
      duration(median(all('plain', 'value'))),
      spread(all('grant', 'ratio')),
      `${goal}x`,
      spread(all('context', 'ratio')),
    );
  });
});
