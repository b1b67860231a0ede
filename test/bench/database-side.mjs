import { AsyncLocalStorage } from 'node:async_hooks';
import { In } from 'typeorm';
import { range } from './entities.mjs';
import { serve } from './harness.mjs';
import { startContext } from './nest-context.mjs';
import { defineShop } from './shop.mjs';

const [mode, url] = process.argv.slice(2);
const library = mode === 'grant' ? await import('nestjs-grant') : undefined;
const { Doc, Draft, Log, chain, entities } = defineShop(library);
const { dataSource, grant } = await startContext({ type: 'postgres', url }, entities, library);
const [docs, drafts, logs, roots] = [Doc, Draft, Log, chain[0]].map((entity) =>
  dataSource.getRepository(entity),
);

const storage = new AsyncLocalStorage();
if (mode === 'context') storage.run({}, () => {});

/** A request. With the library it includes the set-up for the actor, and the rules supply `where`. */
function request(actor, work, where) {
  if (grant) return grant.runAs(actor, () => work(undefined));
  return mode === 'context' ? storage.run(actor, () => work(where)) : work(where);
}

const order = { id: 'ASC' };
const shares = range(16, (user) => range(1000, (index) => 1 + user + index * 997));
const permissions = shares.map((ids) => ids.map((id) => `doc:${id}:read:`));
const relations = range(6).reduce((inner) => ({ children: inner }), true);
const loadChain = (roles) => (id) =>
  request({ id, roles }, () =>
    roots.find({
      where: { id: In(range(20, (index) => (id - 1) * 20 + index + 1)) },
      relations,
      order,
    }),
  );
const saved = new Map();

const CASES = {
  column: (id) =>
    request({ id, roles: ['owner'] }, (where) => docs.find({ where, order }), { ownerId: id }),
  relation: (id) =>
    request({ id, roles: ['lead'] }, (where) => docs.find({ where, order }), {
      team: { leadId: id },
    }),
  shares: (id) =>
    request(
      { id, permissions: permissions[id % 16] },
      (where) => docs.find({ where, order, take: 20 }),
      { id: In(shares[id % 16]) },
    ),
  fieldRules: loadChain(['owner']),
  allFields: loadChain(['everything']),
  save: (id, turn) =>
    request({ id, roles: ['owner'] }, async () => {
      if (!saved.has(id))
        saved.set(id, await drafts.save(drafts.create({ ownerId: id, title: '', body: 'text' })));
      return (await drafts.save(Object.assign(saved.get(id), { title: `turn ${turn}` }))).title;
    }),
  insert: (id) =>
    request({ id, roles: ['owner'] }, async () => {
      const result = await drafts.insert(
        range(1000, (index) => ({ ownerId: id, title: `row ${index}`, body: 'text' })),
      );
      return result.identifiers.length;
    }),
  unprotected: (id) => logs.find({ where: { ownerId: id }, order }),
};

/** The indexes in the plan of the statement that a case sends. */
async function indexesOf(name) {
  const { logger } = dataSource;
  let statement;
  dataSource.logger = Object.assign(Object.create(logger), {
    logQuery: (...sent) => (statement = sent),
  });
  await CASES[name](7);
  dataSource.logger = logger;
  const explain = () => dataSource.query(`EXPLAIN (FORMAT JSON) ${statement[0]}`, statement[1]);
  const plan = JSON.stringify(await (grant ? grant.asSystem(explain) : explain()));
  return [...new Set(plan.match(/"Index Name":"\w+"/g))].sort();
}

let turn = 0;
serve(true, async (task, name, count) => {
  if (task === 'indexes') return indexesOf(name);
  if (task === 'answer') return JSON.parse(JSON.stringify(await CASES[name](7, 0)));
  const start = process.hrtime.bigint();
  for (let call = 0; call < count; call++) await CASES[name](1 + (++turn % 200), turn);
  return Number(process.hrtime.bigint() - start) / count;
});
