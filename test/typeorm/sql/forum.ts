// A forum whose protected tables have everyday words for names.
import { actor, CanPerform, FieldGroup, Rbac } from 'nestjs-grant';
import {
  Column,
  Entity,
  Index,
  JoinColumn,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  type Relation,
} from 'typeorm';
import type { DataApp } from '../../support/app.js';

const read = ['read'];

@Entity()
export class Team {
  @PrimaryColumn() id: number;
  @OneToMany(() => Member, (member) => member.team) members: Member[];
}

@Entity('members')
@Rbac<Member>({ roles: { authenticated: { actions: read, scope: { listed: 1 } } } })
export class Member {
  @PrimaryColumn() id: number;
  @Column() who: number;
  @Column() listed: number;
  @ManyToOne(() => Team, (team) => team.members) team: Relation<Team>;
}

const inMyTeam = { team: { members: { some: { who: actor('id') } } } };

@Entity()
@FieldGroup<Comment>('shared', ['author', 'amount', 'body', 'pin', 'teamId'], { mask: ['pin'] })
@Rbac<Comment>({
  roles: {
    rows: { actions: read, scope: { OR: [{ author: actor('id') }, inMyTeam] } },
    own: { actions: ['read', 'update'], scope: { author: actor('id') } },
    fields: [
      { actions: ['read', 'update'], scope: { author: actor('id') } },
      { actions: read, scope: inMyTeam, fieldGroup: 'shared' },
    ],
    editor: { actions: ['update', 'delete'], scope: { OR: [{ author: actor('id') }, inMyTeam] } },
  },
})
export class Comment {
  @PrimaryColumn() id: number;
  @Column() @Index('by_author') author: number;
  @Column() amount: number;
  @Column() body: string;
  @Column({ type: 'varchar', nullable: true }) pin: string | null;
  @Column({ type: 'int', nullable: true }) secret: number | null;
  @Column({ name: 'team_id' }) teamId: number;
  @ManyToOne(() => Team) @JoinColumn({ name: 'team_id' }) team: Relation<Team>;
  @CanPerform('update') canUpdate?: boolean;
}

/** It has no rules, but a column with the name of a table that has. */
@Entity()
export class Tag {
  @PrimaryColumn() id: number;
  @Column() comment: string;
}

export const FORUM = [Team, Member, Comment, Tag];

/** Ann wrote comments 1 and 2, and shares a team with 3. Her own membership is not listed. */
export const ann = (role: string) => ({ id: 1, roles: [role] });

/** `variant` changes only what ann cannot see. With `seenAs`, the tables hold nothing else. */
export function seedForum(app: DataApp, variant = 0, seenAs?: string) {
  const hides = (value: unknown, other: unknown) =>
    seenAs === 'fields' ? null : variant ? other : value;
  const comments = [
    { id: 1, author: 1, amount: 100, body: '11', pin: 'p1', secret: 10, teamId: 1 },
    { id: 2, author: 1, amount: 200, body: '22', pin: null, secret: 20, teamId: 2 },
    {
      id: 3,
      author: 2,
      amount: 400,
      body: '33',
      pin: hides('p3', 'q'),
      secret: hides(30, 1),
      teamId: 1,
    },
  ];
  const hidden = variant
    ? [5, 6].map((id) => ({
        id,
        author: 3,
        amount: id,
        body: '7',
        pin: null,
        secret: 10,
        teamId: 2,
      }))
    : [{ id: 4, author: 2, amount: 800, body: 'four', pin: 'p4', secret: 40, teamId: 2 }];
  const members = [
    { id: 1, who: 2, listed: 1, team: { id: 1 } },
    ...(seenAs ? [] : [{ id: 2 + variant, who: 1, listed: 0, team: { id: 1 } }]),
  ];
  return app.system(async () => {
    await app.repo(Team).insert([{ id: 1 }, { id: 2 }]);
    await app.repo(Member).insert(members);
    await app.repo(Comment).insert([...comments, ...(seenAs ? [] : hidden)] as Comment[]);
    await app.repo(Tag).insert([1, 3, 4].map((id) => ({ id, comment: `tag ${id}` })));
  });
}
