import { context, now, Rbac, Scope, type GrantModuleOptions } from 'nestjs-grant';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
@Scope<Offer>('running', { startsAt: { lte: now() }, endsAt: { gt: now() } })
@Scope<Offer>('recent', { startsAt: { gt: context('anHourAgo') } })
@Rbac<Offer>({
  roles: {
    everyone: { actions: ['read'], scope: 'running' },
    seller: [{ actions: ['read'] }, { actions: ['update'], scope: 'recent', fields: ['text'] }],
  },
})
export class Offer {
  @PrimaryGeneratedColumn() id!: number;
  @Column() startsAt!: Date;
  @Column() endsAt!: Date;
  @Column() text!: string;
}

export const options: GrantModuleOptions = {
  context: () => ({ anHourAgo: new Date(Date.now() - 3_600_000) }),
};
