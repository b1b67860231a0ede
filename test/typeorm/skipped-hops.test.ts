import { expect, it } from '@jest/globals';
import { actor, Rbac } from 'nestjs-grant';
import {
  DeleteDateColumn,
  Entity,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  type QueryRunner,
} from 'typeorm';
import { startDataApp } from '../support/app.js';
import { server } from '../support/database.js';

/** Documents that the members of their team may read. In each kind, a team can go and leave both behind. */
function define(kind: string, { engine = undefined as string | undefined, constrained = true }) {
  const options = { createForeignKeyConstraints: constrained };

  @Entity(`${kind}_team`, { engine })
  class Team {
    @PrimaryColumn() id: number;
    @OneToMany(() => Member, (member) => member.team) members: object[];
  }
  if (kind === 'soft') DeleteDateColumn()(Team.prototype, 'deletedAt');

  @Entity(`${kind}_member`, { engine })
  class Member {
    @PrimaryColumn() id: number;
    @ManyToOne(() => Team, (team) => team.members, options) team: Team;
  }

  const scope: object = { team: { members: { some: { id: actor('id') } } } };
  @Entity(`${kind}_doc`, { engine })
  @Rbac({ roles: { authenticated: { actions: ['read'], scope } } })
  class Doc {
    @PrimaryColumn() id: number;
    @ManyToOne(() => Team, options) team: Team;
  }
  return { kind, Team, Member, Doc };
}

const kinds = [
  define('soft', {}),
  define('unconstrained', { constrained: false }),
  define('dropped', {}),
  ...(server === 'mariadb'
    ? ['MyISAM', 'Aria']
    : server === 'mysql'
      ? ['MyISAM', 'MEMORY']
      : []
  ).map((engine) => define(engine.toLowerCase(), { engine })),
];

it.each(kinds)('a rule does not follow a team that is gone: $kind', async (classes) => {
  const { kind, Team, Member, Doc } = classes;
  // As in a database whose migrations never made the keys that its entities declare.
  class DropKeys1700000000000 {
    async up(runner: QueryRunner) {
      await runner.dataSource.synchronize();
      for (const table of await runner.getTables([`${kind}_member`, `${kind}_doc`]))
        await runner.dropForeignKeys(table, [...table.foreignKeys]);
    }
  }
  const migrated = {
    migrations: [DropKeys1700000000000],
    migrationsRun: true,
    migrationsTransactionMode: 'none',
    synchronize: false,
  } as const;
  const app = await startDataApp([Team, Member, Doc], {}, kind === 'dropped' ? migrated : {});
  try {
    await app.system(async () => {
      for (const entity of [Team, Member, Doc])
        await app.repo<any>(entity).save({ id: 1, team: { id: 1 } });
    });
    const seen = () =>
      app.as({ id: 1 }, async () => [
        await app.repo(Doc).count(),
        await app.repo(Doc).countBy({ id: 1 }),
      ]);
    expect(await seen()).toEqual([1, 1]);
    await app.system(() => app.repo(Team)[kind === 'soft' ? 'softDelete' : 'delete'](1));
    expect(await seen()).toEqual([0, 0]);
  } finally {
    await app.close();
  }
});

it('a rule leaves out the team where the database has the foreign key', async () => {
  const { Team, Member, Doc } = define('constrained', {});
  const app = await startDataApp([Team, Member, Doc]);
  try {
    const [sql] = await app.record(() => app.as({ id: 1 }, () => app.repo(Doc).count()));
    expect(sql).toContain('constrained_member');
    expect(sql).not.toContain('constrained_team');
  } finally {
    await app.close();
  }
});
