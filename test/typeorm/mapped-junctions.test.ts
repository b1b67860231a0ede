import { expect, it } from '@jest/globals';
import { Rbac, Resource } from 'nestjs-grant';
import { Entity, JoinTable, ManyToMany, PrimaryColumn } from 'typeorm';
import { startDataApp } from '../support/app.js';
import { captureWarnings } from '../support/rules.js';

const warnings = captureWarnings();
const readers = { roles: { authenticated: { actions: ['read'] } } };
const OPEN = 'Seat maps the links of Team.members but has no rules';

async function boot({ links = {}, hasRules = false }) {
  @Entity()
  class Member {
    @PrimaryColumn() id: number;
  }

  @Entity()
  @Resource<Team>({ links })
  @Rbac(readers)
  class Team {
    @PrimaryColumn() id: number;
    @ManyToMany(() => Member) @JoinTable({ name: 'seat' }) members: Member[];
  }

  @Entity('seat', { synchronize: false })
  class Seat {
    @PrimaryColumn() teamId: number;
    @PrimaryColumn() memberId: number;
  }
  if (hasRules) Rbac(readers)(Seat);

  warnings.length = 0;
  const app = await startDataApp([Member, Team, Seat]);
  await app.close();
  return warnings.join('\n');
}

it('warns of an entity with no rules that maps the links of a resource', async () => {
  expect(await boot({})).toContain(OPEN);
});

it('does not boot if `links` restricts them', async () => {
  await expect(boot({ links: { members: 'update' } })).rejects.toThrow(OPEN);
});

it('takes the word of one that has rules', async () => {
  expect(await boot({ links: { members: 'update' }, hasRules: true })).not.toContain(OPEN);
});

it('warns as well where only the far end of the links has rules', async () => {
  @Entity()
  @Rbac(readers)
  class Member {
    @PrimaryColumn() id: number;
  }

  @Entity()
  class Team {
    @PrimaryColumn() id: number;
    @ManyToMany(() => Member) @JoinTable({ name: 'seat' }) members: Member[];
  }

  @Entity('seat', { synchronize: false })
  class Seat {
    @PrimaryColumn() teamId: number;
    @PrimaryColumn() memberId: number;
  }

  warnings.length = 0;
  await (await startDataApp([Member, Team, Seat])).close();
  expect(warnings.join('\n')).toContain(OPEN);
});
