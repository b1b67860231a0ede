import { Injectable } from '@nestjs/common';
import {
  Rbac,
  type Condition,
  type GrantModuleOptions,
  type ScopeRequest,
  type ScopeResolver,
} from 'nestjs-grant';
import { Column, DataSource, Entity, Like, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
export class Unit {
  @PrimaryGeneratedColumn() id!: number;
  /** The ids from the root down to this unit, such as `/1/4/`. */
  @Column() path!: string;
}

@Entity()
@Rbac<Employee>({ roles: { manager: { actions: ['read', 'update'], scope: 'subtree' } } })
export class Employee {
  @PrimaryGeneratedColumn() id!: number;
  @Column() unitId!: number;
}

@Injectable()
export class UnitScopes implements ScopeResolver {
  constructor(private readonly dataSource: DataSource) {}

  knownScopes(): string[] {
    return ['subtree'];
  }

  async resolve(
    scope: string,
    { actor }: ScopeRequest<{ unitId?: number }>,
  ): Promise<Condition | undefined> {
    if (scope !== 'subtree') return undefined;
    if (!actor?.unitId) return false;
    const units = await this.dataSource.manager.findBy(Unit, { path: Like(`%/${actor.unitId}/%`) });
    return { unitId: { in: units.map(({ id }) => id) } };
  }
}

export const options: GrantModuleOptions = { scopeResolver: UnitScopes };
