import { Injectable, type OnApplicationShutdown } from '@nestjs/common';
import { Rbac, Resource } from 'nestjs-grant';
import {
  Column,
  DataSource,
  Entity,
  PrimaryGeneratedColumn,
  type DataSourceOptions,
} from 'typeorm';

@Entity()
@Resource<Ticket>({ ownerField: 'ownerId' })
@Rbac<Ticket>({ roles: { authenticated: { actions: ['*'], scope: 'own' } } })
export class Ticket {
  @PrimaryGeneratedColumn() id!: number;
  @Column() ownerId!: number;
}

/** Provide a class of your own that knows each tenant's database or schema. */
export abstract class TenantDirectory {
  abstract optionsOf(tenantId: string): DataSourceOptions;
}

@Injectable()
export class TenantDatabases implements OnApplicationShutdown {
  private readonly opened = new Map<string, Promise<DataSource>>();

  constructor(private readonly directory: TenantDirectory) {}

  of(tenantId: string): Promise<DataSource> {
    let opening = this.opened.get(tenantId);
    if (!opening) {
      const options = { ...this.directory.optionsOf(tenantId), entities: [Ticket] };
      opening = new DataSource(options).initialize();
      opening.catch(() => this.opened.delete(tenantId));
      this.opened.set(tenantId, opening);
    }
    return opening;
  }

  async close(tenantId: string): Promise<void> {
    const opening = this.opened.get(tenantId);
    this.opened.delete(tenantId);
    await (await opening)?.destroy();
  }

  async onApplicationShutdown(): Promise<void> {
    await Promise.all([...this.opened.keys()].map((tenantId) => this.close(tenantId)));
  }
}
