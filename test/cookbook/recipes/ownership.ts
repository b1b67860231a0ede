import { actor, Rbac, Resource } from 'nestjs-grant';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
@Resource<Note>({ ownerField: 'ownerId', defaults: { ownerId: actor('id') } })
@Rbac<Note>({ roles: { authenticated: { actions: ['*'], scope: 'own' } } })
export class Note {
  @PrimaryGeneratedColumn() id!: number;
  @Column() ownerId!: number;
  @Column() text!: string;
}
