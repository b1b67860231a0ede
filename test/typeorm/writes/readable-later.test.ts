import { describe, expect, it } from '@jest/globals';
import { actor, FieldGroup, Rbac } from 'nestjs-grant';
import { Column, Entity, ManyToOne, OneToMany, PrimaryColumn, type EntityManager } from 'typeorm';
import { useApp } from './support.js';

const hasMember = (role: string) => ({ members: { some: { userId: actor('id'), role } } });

@Entity()
@FieldGroup<Team>('guest', ['name', 'plan', 'joinCode'], { mask: ['joinCode'] })
@Rbac<Team>({
  roles: {
    authenticated: [
      { actions: ['create'] },
      { actions: ['read'], scope: hasMember('owner') },
      { actions: ['read'], scope: hasMember('guest'), fieldGroup: 'guest' },
    ],
  },
})
class Team {
  @PrimaryColumn() id: number;
  @Column() name: string;
  @Column({ default: 'free' }) plan: string;
  @Column({ default: 'secret' }) joinCode: string;
  @Column({ default: 100 }) credit: number;
  @OneToMany(() => TeamMember, (member) => member.team) members: TeamMember[];
}

@Entity()
class TeamMember {
  @PrimaryColumn() teamId: number;
  @PrimaryColumn() userId: number;
  @Column() role: string;
  @ManyToOne(() => Team, (team) => team.members) team: Team;
}

const app = useApp([Team, TeamMember], async () => {});

describe.each(['save', 'insert'] as const)('a row that is created by %s', (method) => {
  const createAndSerialize = (afterCreate: (manager: EntityManager, team: Team) => unknown) =>
    app.as({ id: 1 }, () =>
      app.dataSource.transaction(async (manager) => {
        const team = manager.create(Team, { id: 1, name: 'new' });
        await manager[method as 'save'](Team, team);
        await afterCreate(manager, team);
        const access = app.grant.current();
        const shown = await access.serialize(team);
        expect(await access.serialize([team])).toEqual([shown]);
        expect(team.joinCode).toBeUndefined();
        return shown;
      }),
    );
  const addMember = (role: string) => (manager: EntityManager) =>
    manager.insert(TeamMember, { teamId: 1, userId: 1, role });

  it('shows its fields and defaults once a membership makes it readable', async () => {
    expect(await createAndSerialize(addMember('owner'))).toEqual({
      id: 1,
      name: 'new',
      plan: 'free',
      joinCode: 'secret',
      credit: 100,
    });
  });

  it('hides and masks the defaults that the membership does not open', async () => {
    expect(await createAndSerialize(addMember('guest'))).toEqual({
      id: 1,
      name: 'new',
      plan: 'free',
      joinCode: '***',
    });
  });

  it('does not show its defaults under the key of a readable row', async () => {
    const changeKey = async (manager: EntityManager, team: Team) => {
      await app.system(() => manager.insert(Team, { id: 2, name: 'other' }));
      await manager.insert(TeamMember, { teamId: 2, userId: 1, role: 'owner' });
      team.id = 2;
    };
    expect(await createAndSerialize(changeKey)).toEqual({ id: 2, name: 'new' });
  });

  it('shows only its key without a stored membership', async () => {
    const forgeMember = (manager: EntityManager, team: Team) =>
      (team.members = [manager.create(TeamMember, { teamId: 1, userId: 1, role: 'owner' })]);
    expect(await createAndSerialize(forgeMember)).toEqual({ id: 1 });
  });
});
