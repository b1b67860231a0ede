import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';
// 2: import { actor, Rbac } from 'nestjs-grant';

// 2: const self = { id: actor('id') };
@Entity('account')
// 2: @Rbac({ roles: {
// 2:   authenticated: [
// 2:     { actions: ['read'], scope: self, fields: ['email', 'roles'] },
// 2:     { actions: ['update'], scope: self, fields: ['email'] },
// 2:   ],
// 2:   admin: { actions: ['*'] },
// 2: } })
export class UserEntity {
  @PrimaryGeneratedColumn() id!: number;
  @Column() email!: string;
  @Column() passwordHash!: string;
  @Column() roles!: string;
}

@Entity('purchase')
// 2: @Rbac({ roles: {
// 2:   authenticated: { actions: ['read', 'create'], scope: { buyer: actor('id') } },
// 2:   admin: { actions: ['*'] },
// 2: } })
export class Purchase {
  @PrimaryGeneratedColumn() id!: number;
  @Column() buyer!: number;
  @Column() item!: string;
  @Column({ default: false }) shipped!: boolean;
}
