import { actor, authorizeIf, forbidIf, Policies, policy, Rbac, Resource } from 'nestjs-grant';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
@Resource({ actions: { approve: 'update' } })
@Rbac<Expense>({
  roles: { manager: [{ actions: ['read'] }, { actions: ['approve'], fields: ['approved'] }] },
})
@Policies<Expense>([
  policy({ on: 'approve', message: 'Somebody else must approve this expense.' }, [
    forbidIf({ submitterId: actor('id') }),
    authorizeIf({ amount: { lte: actor('approvalLimit') } }),
  ]),
])
export class Expense {
  @PrimaryGeneratedColumn() id!: number;
  @Column() submitterId!: number;
  @Column('decimal', { precision: 10, scale: 2 }) amount!: string;
  @Column({ default: false }) approved!: boolean;
}
