import assert from 'node:assert/strict';
import { actor, createGrant, FieldGroup, Rbac } from 'nestjs-grant';
import { defineEntity, instance, range, textColumns } from './entities.mjs';
import { duration, printHeader, printRow, timeCalls } from './harness.mjs';

let serial = 0;
const own = { ownerId: actor('id') };
const permissionResolver = { resolve: (user) => user.permissions ?? [] };

function heap() {
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}

async function declarations(scale) {
  const roles = Object.fromEntries(
    range(10 * scale, (index) => [`role${index}`, { actions: ['read'], scope: own }]),
  );
  const entities = range(10 * scale, () =>
    defineEntity(`Thing${serial++}`, { ownerId: 'int' }, [Rbac({ roles })]),
  );
  const grant = await createGrant({ entities });
  const record = instance(entities.at(-1), { id: 1, ownerId: 1 });
  return async () => {
    const access = await grant.for({ id: 1, roles: ['role3'] });
    assert.ok(access.can('read', record));
    return access;
  };
}

async function permissions(scale) {
  const name = `thing${serial++}`;
  const Thing = defineEntity(name, {}, [Rbac({ roles: {} })]);
  const grant = await createGrant({ entities: [Thing], permissionResolver });
  const shares = JSON.parse(JSON.stringify(range(1000 * scale, (id) => `${name}:${id}:read:`)));
  return async () => {
    // One share of its own makes each set new, without timing the making of the other strings.
    const id = 1e6 + serial++;
    const access = await grant.for({ permissions: shares.with(0, `${name}:${id}:read:`) });
    assert.ok(access.can('read', instance(Thing, { id })));
    return access;
  };
}

async function redaction(rowCount, fieldCount) {
  const columns = { ownerId: 'int', ...textColumns(fieldCount) };
  const Thing = defineEntity(`Thing${serial++}`, columns, [
    FieldGroup('public', '*', { except: ['f0'] }),
    Rbac({
      roles: {
        authenticated: [
          { actions: ['read'], fieldGroup: 'public' },
          { actions: ['read'], scope: own },
        ],
      },
    }),
  ]);
  const grant = await createGrant({ entities: [Thing] });
  const template = JSON.stringify(
    Object.fromEntries(Object.keys(columns).map((name) => [name, name])),
  );
  const rows = range(rowCount, (id) =>
    Object.setPrototypeOf(
      JSON.parse(template.replace('"ownerId":"ownerId"', `"id":${id},"ownerId":${id % 2}`)),
      Thing.prototype,
    ),
  );
  return async () => {
    const result = await (await grant.for({ id: 1 })).serialize(rows);
    assert.ok(!('f0' in result[0]) && 'f0' in result[1]);
    return result;
  };
}

/** The heap that one result keeps alive. */
async function retained(work, count) {
  const results = [];
  const heapAfterMore = async () => {
    for (let turn = 0; turn < count; turn++) results.push(await work());
    return heap();
  };
  // The first batch pushes out of the caches whatever nothing else holds.
  const before = await heapAfterMore();
  return ((await heapAfterMore()) - before) / (results.length - count);
}

// What it is, how to make it, and how many results to weigh at the usual size.
const GROWTH = [
  ['A check, with 10 resources of 10 roles (both grow)', declarations, 100_000],
  ['A first check, with 1,000 permissions', permissions, 600],
  ['`serialize`, with 1,000 rows', (scale) => redaction(1000 * scale, 10), 300],
  ['`serialize`, with 10 fields', (scale) => redaction(1000, 10 * scale), 300],
];

printHeader('Growth', 'Work', 'Time', 'At ten times the size', 'Memory', 'At ten times the size');
for (const [name, make, count] of GROWTH) {
  const sides = { usual: await make(1), large: await make(10) };
  const { usual, large } = await timeCalls(sides);
  const [small, big] = [
    await retained(sides.usual, count),
    await retained(sides.large, count / 10),
  ];
  printRow(
    name,
    duration(usual.value),
    `${large.ratio.toFixed(1)}x`,
    `${(small / 1024).toPrecision(3)} kB`,
    `${(big / small).toFixed(1)}x`,
  );
}

const Share = defineEntity('Share', { ownerId: 'int' }, [
  Rbac({ roles: { member: { actions: ['read'], scope: own } } }),
]);
const grant = await createGrant({ entities: [Share], permissionResolver });
const sizes = [];
for (let id = 1; id <= 1_000_000; id++) {
  const access = await grant.for({ id, roles: ['member'], permissions: [`share:${id}:read:`] });
  assert.ok(access.can('read', instance(Share, { id, ownerId: 0 })));
  if (id % 250_000 === 0) sizes.push(`${(heap() / 2 ** 20).toFixed(1)} MB`);
}
printHeader(
  'Heap over a million distinct actors',
  'After 250,000',
  'After 500,000',
  'After 750,000',
  'After 1,000,000',
);
printRow(...sizes);
