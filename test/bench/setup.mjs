import assert from 'node:assert/strict';
import { AbilityBuilder, createMongoAbility } from '@casl/ability';
import { newEnforcer, newModelFromString } from 'casbin';
import { actor, createGrant, Rbac } from 'nestjs-grant';
import { defineEntity, instance, range } from './entities.mjs';
import { duration, printHeader, printRow, speedUp, timeCalls } from './harness.mjs';

const ACTIONS = ['read', 'update'];
const NAMES = ['doc', 'note', 'task', 'file', 'page'];
const roles = {
  author: [
    { actions: ['read'], scope: { status: 'published' } },
    { actions: ['read', 'update', 'delete'], scope: { authorId: actor('id') } },
  ],
};
const entities = NAMES.map((name) =>
  defineEntity(name, { authorId: 'int', status: 'text' }, [Rbac({ roles })]),
);
const [Doc] = entities;
const byRoles = await createGrant({ entities });
const byPermissions = await createGrant({
  entities,
  permissionResolver: { resolve: (user) => user.permissions },
});
const MODEL = `
[request_definition]
r = sub, obj, act
[policy_definition]
p = sub, obj, act
[policy_effect]
e = some(where (p.eft == allow))
[matchers]
m = r.sub == p.sub && r.obj == p.obj && r.act == p.act`;

/** Shares of single rows, over five resources, as a database driver would hand them over. */
function sharesOf(id, count) {
  const texts = range(count, (index) => `${NAMES[index % 5]}:${id + index}:${ACTIONS[index % 2]}:`);
  return JSON.parse(JSON.stringify(texts));
}

const SIDES = {
  grant: async (user, doc) => (await byPermissions.for(user)).can('read', doc),
  // One rule for each action and subject, with the ids in `$in`, is CASL's fastest form of this.
  casl(user, doc) {
    const ids = new Map();
    for (const text of user.permissions) {
      const [subject, id, action] = text.split(':');
      const key = `${action} ${subject}`;
      if (!ids.has(key)) ids.set(key, { action, subject, conditions: { id: { $in: [] } } });
      ids.get(key).conditions.id.$in.push(Number(id));
    }
    return createMongoAbility([...ids.values()]).can('read', doc);
  },
  async casbin(user, doc) {
    const enforcer = await newEnforcer(newModelFromString(MODEL));
    const rules = user.permissions
      .map((text) => text.split(':'))
      .map(([name, id, action]) => ['me', `${name}/${id}`, action]);
    // addPolicies() looks for a duplicate of each rule, which takes quadratic time.
    enforcer.getModel().model.get('p').get('p').policy = rules;
    return enforcer.enforceSync('me', `doc/${doc.id}`, 'read');
  },
};

const ROLE_SIDES = {
  grant: async (user, doc) => (await byRoles.for(user)).can('update', doc),
  casl(user, doc) {
    const { can, build } = new AbilityBuilder(createMongoAbility);
    for (const name of user.roles.includes('author') ? NAMES : []) {
      can('read', name, { status: 'published' });
      can(['read', 'update', 'delete'], name, { authorId: user.id });
    }
    return build().can('update', doc);
  },
};

async function compare(name, sides, makeUser, batch, goal = 5) {
  const docOf = ({ id }, turn) =>
    instance(Doc, { id: id - (turn % 2), authorId: id - (turn % 2), status: 'draft' });
  for (const [turn, expected] of [true, false].entries()) {
    for (const side of Object.values(sides)) {
      const user = makeUser();
      assert.equal(await side(user, docOf(user, turn)), expected);
    }
  }
  // What a generator's computed parameter does is not timed, so making the strings costs no side anything.
  const timed = (side) =>
    function* () {
      yield {
        [0]: () => range(batch, makeUser).map((user, turn) => [user, docOf(user, turn)]),
        async bench(requests) {
          for (const [user, doc] of requests) {
            const answer = side(user, doc);
            if (typeof answer !== 'boolean') await answer;
          }
        },
      };
    };
  const result = await timeCalls(
    Object.fromEntries(Object.entries(sides).map(([key, side]) => [key, timed(side)])),
    batch,
  );
  printRow(
    name,
    duration(result.grant.value),
    speedUp(result.casl),
    speedUp(result.casbin),
    `${goal}x`,
  );
}

printHeader(
  'Set-up for a request, and one check',
  'Actor',
  'nestjs-grant',
  'CASL',
  'casbin',
  'Goal',
);
let serial = 1;
await compare('Roles only', ROLE_SIDES, () => ({ id: serial++, roles: ['author'] }), 200);
for (const count of [10, 100, 10_000]) {
  const batch = Math.ceil(2000 / count);
  const userOf = (id) => ({ id, permissions: sharesOf(id, count) });
  const label = `${count.toLocaleString('en')} permissions`;
  await compare(
    `${label}, one of 8 returning actors`,
    SIDES,
    () => userOf(1 + (serial++ % 8)),
    batch,
  );
  await compare(`${label}, a set never seen before`, SIDES, () => userOf(serial++), batch, 1);
}
