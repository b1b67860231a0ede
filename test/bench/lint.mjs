// Times lint and diff as the number of resources grows, and watches memory over many covers calls.
// Run it on the built package: node --expose-gc test/bench/lint.mjs
import 'reflect-metadata';
import { cpus } from 'node:os';
import {
  actor,
  authorizeIf,
  createGrant,
  FieldGroup,
  forbidIf,
  forbidUnless,
  is,
  Policies,
  policy,
  Rbac,
  Scope,
  tenant,
} from 'nestjs-grant';
import { analyze } from 'nestjs-grant/analysis';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';

const ROLES = 20;
const STATUSES = ['draft', 'review', 'published', 'archived'];
const COLUMNS = {
  ownerId: { type: 'int' },
  teamId: { type: 'int', nullable: true },
  tenantId: { type: 'int' },
  amount: { type: 'int', nullable: true },
  status: { type: 'simple-enum', enum: STATUSES },
  title: { type: 'text' },
  notes: { type: 'text' },
};
const SCOPES = ['own', 'team', 'published', 'own_draft'];

/** Three rules. Their limits differ by role and resource, so no two questions are the same. */
function rulesOf(resource, role) {
  const limit = 100 * (role + 1) + resource;
  const scope = SCOPES[role % SCOPES.length];
  return [
    { actions: ['read'], scope: { OR: [{ amount: { lt: limit } }, { ownerId: actor('id') }] } },
    { actions: ['read', 'create'], scope, fieldGroup: 'public' },
    {
      actions: ['update', 'delete'],
      scope: { amount: { lte: limit - (role % 5) }, status: 'draft' },
    },
  ];
}

function entityOf(index) {
  const name = `Entity${index}`;
  const type = { [name]: class {} }[name];
  PrimaryGeneratedColumn()(type.prototype, 'id');
  for (const [key, options] of Object.entries(COLUMNS)) Column({ ...options })(type.prototype, key);
  const roles = Array.from({ length: ROLES }, (_, role) => [`role${role}`, rulesOf(index, role)]);
  const decorators = [
    Entity(),
    Scope('own', { ownerId: actor('id') }),
    Scope('team', { teamId: { in: actor('teamIds') } }),
    Scope('published', { status: 'published' }),
    Scope('own_draft', { status: 'draft' }, { inherits: ['own'] }),
    FieldGroup('public', '*', { except: ['notes'] }),
    Rbac({ roles: Object.fromEntries(roles) }),
    Policies([
      policy({ on: '*' }, [
        forbidUnless(is(actor('active'), true)),
        authorizeIf({ tenantId: tenant() }),
      ]),
      policy({ on: 'update' }, [forbidIf({ status: 'archived' }), authorizeIf(true)]),
    ]),
  ];
  for (const decorate of decorators) decorate(type);
  return type;
}

const entities = Array.from({ length: 500 }, (_, index) => entityOf(index));
const permissionResolver = { resolve: () => [] };
const grantOf = (count) => createGrant({ entities: entities.slice(0, count), permissionResolver });

async function timed(work) {
  const [start, used] = [performance.now(), process.cpuUsage()];
  const result = await work();
  const { user, system } = process.cpuUsage(used);
  const seconds = (milliseconds) => (milliseconds / 1000).toFixed(2);
  return [
    result,
    `${seconds(performance.now() - start)} s (${seconds((user + system) / 1000)} s of CPU)`,
  ];
}

console.log(`${cpus()[0].model}, ${cpus().length} cores, Node ${process.version}`);
const small = await grantOf(50);
const analysis = await analyze(small);

for (const count of [50, 500]) {
  const subject = await analyze(await grantOf(count));
  const [findings, time] = await timed(() => subject.lint());
  console.log(`lint, ${count} resources x ${ROLES} roles: ${time}, ${findings.length} findings`);
}

const twin = await grantOf(50);
const [entries, diffing] = await timed(() => analysis.diff(twin));
console.log(`diff, 50 resources x ${ROLES} roles: ${diffing}, ${entries.length} entries`);

async function memory() {
  // Buffers are released a moment after the collection that finds them unused.
  for (let round = 0; round < 2; round++) {
    globalThis.gc?.();
    await new Promise((resolve) => setTimeout(resolve, 50));
  }
  const { heapUsed, rss } = process.memoryUsage();
  return `heap ${(heapUsed / 2 ** 20).toFixed(1)} MB, resident ${(rss / 2 ** 20).toFixed(0)} MB`;
}

// Each call has another holder and another row. One in four is refused, with a counterexample.
async function share(id) {
  const access = await small.for({ id, active: true, roles: ['role0'] }, { tenant: 1 });
  const record = { id, ownerId: id % 4 === 0 ? -1 : id, tenantId: 1, amount: 5000 };
  const { holds } = analysis.covers(access, `entity${id % 50}:${id}:read:`, { record });
  if (holds !== (id % 4 !== 0)) throw new Error(`covers answered ${holds} for row ${id}`);
}

let calls = 0;
for (const until of [1000, 10_000, 20_000]) {
  const count = until - calls;
  const [, time] = await timed(async () => {
    while (calls < until) await share(++calls);
  });
  console.log(`covers, ${count} calls: ${time}; after ${until}: ${await memory()}`);
}
