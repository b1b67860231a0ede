// The entities, rules and data of the query-plan benchmark, which the plan tests share.
import { Column, Index, JoinColumn, ManyToOne, OneToMany } from 'typeorm';
import { defineEntity } from './entities.mjs';

/** The user who is in 5,000 teams, or in half of them if there are fewer than 10,000. */
export const JOINER = 0;
const TENANTS = 10;
const SHOWN = ['ownerId', 'teamId', 'title'];

const indexed = (type) => (prototype, property) => {
  Column(type)(prototype, property);
  Index()(prototype, property);
};

const parent = (type, name, inverse) => (prototype, property) => {
  ManyToOne(type, inverse)(prototype, property);
  JoinColumn({ name })(prototype, property);
};

/** Whether a rule lets notes follow their document. The others are rules for documents. */
export const isOnNotes = (rule) => rule === 'parent' || rule === 'permitted';

export function userOf(id, rule) {
  return { id, tenantId: id % TENANTS, roles: [rule] };
}

/** Each role is one rule of the benchmark. Without `grant`, the entities have no rules. */
export function defineLibrary(grant) {
  const { actor, Rbac, Policies, policy, forbidIf, authorizeIf, always, hasRole, permitted } =
    grant ?? {};
  const scopes = () => {
    const own = { ownerId: actor('id') };
    const membership = { team: { members: { some: { userId: actor('id') } } } };
    const wide = [
      { published: true },
      own,
      membership,
      { shares: { some: { userId: actor('id') } } },
    ];
    const either = { OR: [own, membership] };
    const tenant = { tenantId: actor('tenantId'), OR: wide };
    const alike = { deny: either, joiner: either, permitted: either };
    return { own, membership, either, wide: { OR: wide }, tenant, ...alike };
  };
  const rolesOf = (entries) =>
    Object.fromEntries(
      Object.entries(entries).map(([name, scope]) => [name, { actions: ['*'], scope }]),
    );
  const rules = (make) => (grant ? make() : []);

  const Team = defineEntity('Team', { name: 'text', members: OneToMany(() => Member, 'team') });
  const Member = defineEntity('Member', {
    teamId: indexed('int'),
    userId: indexed('int'),
    team: parent(() => Team, 'teamId', 'members'),
  });
  const Doc = defineEntity(
    'Doc',
    {
      ownerId: indexed('int'),
      teamId: indexed('int'),
      tenantId: indexed('int'),
      published: indexed('boolean'),
      locked: 'boolean',
      archived: 'boolean',
      title: 'text',
      team: parent(() => Team, 'teamId'),
      shares: OneToMany(() => Share, 'doc'),
    },
    rules(() => [
      Rbac({
        roles: {
          ...rolesOf(scopes()),
          parent: { actions: ['read'] },
          hidden: { actions: ['read'], scope: scopes().own, fields: SHOWN },
        },
      }),
      Policies([
        policy({ on: '*', when: hasRole('deny') }, [
          forbidIf({ locked: true }),
          authorizeIf(always()),
        ]),
      ]),
    ]),
  );
  const Share = defineEntity('Share', {
    docId: indexed('int'),
    userId: indexed('int'),
    doc: parent(() => Doc, 'docId', 'shares'),
  });
  const Note = defineEntity(
    'Note',
    { docId: indexed('int'), archived: 'boolean', title: 'text', doc: parent(() => Doc, 'docId') },
    rules(() => [
      Rbac({
        roles: {
          ...Object.fromEntries(Object.keys(scopes()).map((name) => [name, { actions: ['read'] }])),
          ...rolesOf({ parent: { doc: scopes().either }, permitted: { doc: permitted('read') } }),
        },
      }),
    ]),
  );
  return { Doc, Note, entities: [Team, Member, Doc, Share, Note] };
}

export function dialectOf({ options: { type } }) {
  return type === 'postgres' ? type : /mysql|mariadb/.test(type) ? 'mysql' : 'sqlite';
}

/** At least the integers from 1 to `count`, as a cross join of digits: MySQL has no series function. */
function selectMysqlSeries(count) {
  const digits = Array.from({ length: 10 }, (_, digit) => `SELECT ${digit} v`).join(' UNION ALL ');
  const powers = Array.from(String(count - 1), (_, power) => power);
  const sum = powers.map((power) => `d${power}.v * ${10 ** power}`).join(' + ');
  return `SELECT 1 + ${sum} n FROM ${powers.map((power) => `(${digits}) d${power}`).join(', ')}`;
}

/**
 * A user owns 20 documents, is in two teams of 20 more, and has two shared with them. One in 101 is
 * published. Those that are archived have no notes or shares, so that they can be deleted.
 */
export async function fillLibrary(dataSource, docs) {
  const dialect = dialectOf(dataSource);
  const users = docs / 20;
  const series = (count) =>
    ({
      postgres: `(SELECT CAST(n AS bigint) n FROM generate_series(1, ${count}) n) s`,
      mysql: `(SELECT n FROM (${selectMysqlSeries(count)}) d WHERE n <= ${count} ORDER BY n LIMIT ${count}) s`,
      sqlite: `(WITH RECURSIVE c(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c WHERE n < ${count}) SELECT n FROM c) s`,
    })[dialect];
  const text = (word) => (dialect === 'mysql' ? `CONCAT('${word} ', n)` : `'${word} ' || n`);
  const insert = (table, values, count, where = '1=1') =>
    dataSource.query(
      `INSERT INTO ${table} (${Object.keys(values).map((name) => dataSource.driver.escape(name))}) SELECT ${Object.values(values)} FROM ${series(count)} WHERE ${where}`,
    );
  const spread = (factor) => `n * ${factor} % ${users} + 1`;
  const joined = Math.min(5000, users / 2);
  await insert('team', { id: 'n', name: text('team') }, users);
  await insert('member', { id: 'n', teamId: spread(1), userId: spread(7) }, users);
  await insert('member', { id: `n + ${users}`, teamId: spread(1), userId: spread(13) }, users);
  await insert(
    'member',
    { id: `n + ${2 * users}`, teamId: `n * ${users / joined}`, userId: JOINER },
    joined,
  );
  await insert(
    'doc',
    {
      id: 'n',
      ownerId: spread(1),
      teamId: spread(3),
      tenantId: `n % 11 % ${TENANTS}`,
      published: 'n % 101 = 0',
      locked: 'n % 13 = 0',
      archived: 'n % 7 = 0',
      title: text('title'),
    },
    docs,
  );
  await insert('share', { id: 'n', docId: 'n * 10', userId: spread(17) }, docs / 10, 'n % 7 <> 0');
  await insert(
    'note',
    { id: 'n', docId: 'n', archived: 'n % 3 = 0', title: text('note') },
    docs,
    'n % 7 <> 0',
  );
  await dataSource.query(
    {
      postgres: 'VACUUM ANALYZE',
      mysql: 'ANALYZE TABLE team, member, doc, share, note',
      sqlite: 'ANALYZE',
    }[dialect],
  );
}

/**
 * The queries of the benchmark. `byHand(alias)` gives the form of the rule for a side that has none.
 * Writes are rolled back, and give the number of rows that they changed.
 */
export function queriesOf(dataSource, { Doc, Note }) {
  const entityOf = (rule) => (isOnNotes(rule) ? Note : Doc);
  const valuesOf = ({ id, tenantId }) => ({ me: id, tenant: tenantId });
  const filtered = (builder, user, form) =>
    form ? builder.andWhere(form.where, valuesOf(user)) : builder;
  const select = (rule, user, byHand, narrow = (builder) => builder) =>
    filtered(narrow(dataSource.createQueryBuilder(entityOf(rule), 'r')), user, byHand?.('r'));
  const idsOf = (rows) => rows.map(({ id }) => id).sort((a, b) => a - b);
  const write = (start, joined) => async (rule, user, byHand) => {
    const table = entityOf(rule).name.toLowerCase();
    const form = byHand?.(table);
    const runner = dataSource.createQueryRunner();
    await runner.startTransaction();
    try {
      if (form?.join) {
        const sql = `${joined(table, form.join)} WHERE ${table}.archived = TRUE`;
        const statement = dataSource.driver.escapeQueryWithParameters(sql, valuesOf(user), {});
        return (await runner.query(...statement, true)).affected;
      }
      const builder = start(runner.manager.createQueryBuilder(), entityOf(rule));
      return (await filtered(builder.where({ archived: true }), user, form).execute()).affected;
    } finally {
      await runner.rollbackTransaction();
      await runner.release();
    }
  };
  return {
    list: async (...call) => idsOf(await select(...call).getMany()),
    page: async (...call) =>
      idsOf(
        await select(...call)
          .orderBy('r.id')
          .limit(20)
          .getMany(),
      ),
    count: (...call) => select(...call).getCount(),
    // The user's first document, unless they are in every team.
    byId: async (rule, user, byHand) => {
      const one = (builder) => builder.where('r.id = :id', { id: Math.max(user.id - 1, 1) });
      return (await select(rule, user, byHand, one).getOne())?.id;
    },
    joined: async (rule, user, byHand) => {
      const notes = dataSource.createQueryBuilder(Note, 'n').innerJoinAndSelect('n.doc', 'd');
      return idsOf(await filtered(notes, user, byHand?.(isOnNotes(rule) ? 'n' : 'd')).getMany());
    },
    // The next two are only for the rules `own` and `hidden`.
    find: (rule, user, byHand) => {
      const shown = Object.fromEntries(['id', ...SHOWN].map((name) => [name, true]));
      const own = { where: { ownerId: user.id }, select: rule === 'hidden' ? shown : undefined };
      return dataSource.manager.find(Doc, { ...(byHand && own), order: { id: 'ASC' } });
    },
    save: async (_rule, user, byHand) => {
      const where = { id: Math.max(user.id - 1, 1), ...(byHand && { ownerId: user.id }) };
      const doc = await dataSource.manager.findOneBy(Doc, where);
      return (
        doc && (await dataSource.manager.save(Object.assign(doc, { title: `${Math.random()}` }))).id
      );
    },
    update: write(
      (builder, entity) => builder.update(entity).set({ title: 'changed' }),
      (table, join) => `UPDATE ${table} ${join} SET ${table}.title = 'changed'`,
    ),
    delete: write(
      (builder, entity) => builder.delete().from(entity),
      (table, join) => `DELETE ${table} FROM ${table} ${join}`,
    ),
  };
}
