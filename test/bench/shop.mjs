import { Column, Index, JoinColumn, ManyToOne, OneToMany } from 'typeorm';
import { defineEntity, range, textColumns } from './entities.mjs';

export const USERS = 50_000;

function indexed(prototype, property) {
  Column('int')(prototype, property);
  Index()(prototype, property);
}

function parent(type, name, inverse) {
  return (prototype, property) => {
    ManyToOne(type, inverse, { createForeignKeyConstraints: false })(prototype, property);
    JoinColumn({ name })(prototype, property);
  };
}

/** The entities of the database and HTTP benchmarks. Without `library`, they have no rules. */
export function defineShop(library) {
  const { actor, Rbac } = library ?? {};
  const rules = (roles) => (library ? [Rbac({ roles: roles() })] : []);
  const own = () => ({ ownerId: actor('id') });

  const Team = defineEntity('Team', { leadId: indexed });
  const Doc = defineEntity(
    'Doc',
    {
      ownerId: indexed,
      teamId: indexed,
      team: parent(() => Team, 'teamId'),
      title: 'text',
      body: 'text',
    },
    rules(() => ({
      owner: { actions: ['read'], scope: own() },
      lead: { actions: ['read'], scope: { team: { leadId: actor('id') } } },
    })),
  );
  const Draft = defineEntity(
    'Draft',
    { ownerId: 'int', title: 'text', body: 'text' },
    rules(() => ({ owner: { actions: ['*'], scope: own() } })),
  );
  const Log = defineEntity('Log', { ownerId: indexed, title: 'text', body: 'text' });

  // Each of twelve fields has a rule of its own, which the row or the actor's roles decide.
  const fieldRules = () => ({
    owner: {
      actions: ['read'],
      fields: [
        'ownerId',
        'parentId',
        ...range(12, (index) => ({
          field: `f${index}`,
          when: index % 2 ? library.hasRole('owner') : own(),
        })),
      ],
    },
    everything: { actions: ['read'], fields: ['*'] },
  });
  const chain = [];
  for (const level of range(7)) {
    const columns = { ownerId: 'int', parentId: indexed, ...textColumns(12) };
    if (level > 0) columns.parent = parent(() => chain[level - 1], 'parentId', 'children');
    if (level < 6) columns.children = OneToMany(() => chain[level + 1], 'parent');
    chain.push(defineEntity(`Level${level}`, columns, rules(fieldRules)));
  }
  return { Team, Doc, Draft, Log, chain, entities: [Team, Doc, Draft, Log, ...chain] };
}
