import { Rbac, Resource, Scope } from 'nestjs-grant';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
@Resource<Report>({ ownerField: 'authorId', actions: { submit: 'update', review: 'update' } })
@Scope<Report>('own_draft', { status: 'draft' }, { inherits: ['own'] })
@Scope<Report>('to_submit', { status: 'draft' }, { inherits: ['own'], after: { status: 'sent' } })
@Scope<Report>('to_review', { status: 'sent' }, { after: { status: { in: ['draft', 'final'] } } })
@Rbac<Report>({
  roles: {
    author: [
      { actions: ['read'], scope: 'own' },
      { actions: ['create', 'update'], scope: 'own_draft' },
      { actions: ['submit'], scope: 'to_submit', fields: ['status'] },
    ],
    reviewer: [
      { actions: ['read'] },
      { actions: ['review'], scope: 'to_review', fields: ['status'] },
    ],
  },
})
export class Report {
  @PrimaryGeneratedColumn() id!: number;
  @Column() authorId!: number;
  @Column({ default: 'draft' }) status!: string;
  @Column() text!: string;
}
