import { actor, FieldGroup, Rbac, Scope } from 'nestjs-grant';
import {
  Column,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  PrimaryGeneratedColumn,
  type Relation,
} from 'typeorm';

@Entity()
@Rbac<Team>({
  roles: {
    staff: { actions: ['read'], scope: { listed: true }, fields: ['name'] },
    manager: { actions: ['update'], scope: { listed: true } },
    intern: { actions: ['read'] },
    auditor: { actions: ['read'] },
  },
})
export class Team {
  @PrimaryGeneratedColumn() id!: number;
  @Column() name!: string;
  @Column() listed!: boolean;
  @OneToMany(() => Member, (member) => member.team) members!: Member[];
}

@Entity()
@Rbac<Skill>({
  roles: { staff: { actions: ['read'], scope: { listed: true } }, auditor: { actions: ['read'] } },
})
export class Skill {
  @PrimaryGeneratedColumn() id!: number;
  @Column() name!: string;
  @Column() listed!: boolean;
}

@Entity()
@Rbac<Badge>({
  roles: {
    manager: [{ actions: ['read'], fields: ['name'] }, { actions: ['update'] }],
    auditor: { actions: ['*'] },
  },
})
export class Badge {
  @PrimaryGeneratedColumn() id!: number;
  @Column() name!: string;
  @Column() revoked: boolean = false;
}

@Entity()
@Scope<Member>('own', { id: actor('id') })
@Scope<Member>('office', { office: actor('office') })
@FieldGroup<Member>('public', ['office', 'name', 'phone', 'team'], {
  mask: ['phone'],
  // A mask of this mask is another one, so masking twice shows.
  maskWith: (phone) => `${String(phone).length} digits`,
})
@Rbac<Member>({
  roles: {
    staff: [
      { actions: ['read'], scope: 'office', fieldGroup: 'public' },
      { actions: ['read'], scope: 'own' },
      { actions: ['update'], scope: 'own', fields: ['name', 'phone'] },
    ],
    // May write what they cannot read, so no refusal stands between a careless save and the data.
    manager: { actions: ['create', 'update', 'delete'], scope: 'office' },
    auditor: { actions: ['read'] },
    intern: { actions: ['read'], scope: 'office', fields: ['name'] },
  },
})
export class Member {
  @PrimaryGeneratedColumn() id!: number;
  @Column() office!: string;
  @Column() name!: string;
  @Column() phone!: string;
  @Column() salary!: number;
  // No property holds its key.
  @ManyToOne(() => Team, (team) => team.members) team!: Relation<Team> | null;
  @ManyToMany(() => Skill) @JoinTable() skills!: Skill[];
}
