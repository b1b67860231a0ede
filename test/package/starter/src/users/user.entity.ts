import { actor, Rbac } from 'nestjs-grant';
import { Column, Entity, ManyToOne, PrimaryGeneratedColumn } from 'typeorm';
import { Status } from './status.entity';

@Entity()
@Rbac<User>({ roles: { authenticated: { actions: ['read'], scope: { id: actor('id') } } } })
export class User {
  @PrimaryGeneratedColumn() id: number;
  @Column() role: string;
  @ManyToOne(() => Status) status: Status;
}
