import { actor, Rbac } from 'nestjs-grant';
import { Column, Entity, Index, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
@Rbac<User>({
  roles: {
    everyone: { actions: ['read'], fields: ['name'] },
    author: { actions: ['read'], scope: { id: actor('id') } },
    admin: { actions: ['read'] },
  },
})
export class User {
  @PrimaryGeneratedColumn() id!: number;
  @Column() @Index() tenantId!: string;
  @Column({ unique: true }) name!: string;
  @Column() email!: string;
  @Column('simple-array') roles!: string[];

  /** Set at sign-in, for a token that may only read. */
  readOnly?: boolean;
}
