import assert from 'node:assert/strict';
import autocannon from 'autocannon';
import { range } from './entities.mjs';
import {
  inFreshProcesses,
  interleave,
  median,
  printHeader,
  printRow,
  spawnSide,
  spread,
} from './harness.mjs';
import { withShopDatabase } from './shop-database.mjs';

const requests = range(200, (index) => ({
  path: '/docs',
  headers: { 'x-user': String(index + 1) },
}));

async function requestsPerSecond({ ready: url }) {
  const result = await autocannon({ url, requests, connections: 8, duration: 1, sampleInt: 100 });
  assert.equal(result.errors + result.non2xx, 0);
  return result['2xx'] / result.duration;
}

async function measure(plain, grant, context) {
  const get = (headers) =>
    Promise.all([plain, grant, context].map(({ ready }) => fetch(`${ready}/docs`, { headers })));
  const [expected, actual] = await Promise.all(
    (await get({ 'x-user': '7' })).map((response) => response.json()),
  );
  assert.equal(expected.length, 20);
  assert.deepEqual(actual, expected);
  assert.deepEqual(
    (await get({})).map(({ status }) => status),
    [401, 401, 401],
  );
  const samplers = {
    plain: () => requestsPerSecond(plain),
    grant: () => requestsPerSecond(grant),
    context: () => requestsPerSecond(context),
  };
  await interleave(samplers, 6);
  return interleave(samplers, 5);
}

await withShopDatabase(async (url) => {
  const runs = await inFreshProcesses(
    () => ['plain', 'grant', 'context'].map((mode) => spawnSide('http-side.mjs', mode, url)),
    measure,
  );
  printHeader('Over HTTP', 'Work', 'By hand', 'Ratio', 'Goal', 'Async context alone');
  printRow(
    'A list of 20 rows, on Express and PostgreSQL',
    `${Math.round(median(runs.map(({ plain }) => plain.value)))}/s`,
    spread(runs.map(({ grant }) => grant.ratio)),
    '0.9x',
    spread(runs.map(({ context }) => context.ratio)),
  );
});
