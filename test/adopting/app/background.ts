import { Injectable } from '@nestjs/common';
import { DataSource } from 'typeorm';
import { hash } from './auth.js';
import { Purchase, UserEntity } from './entities.js';
// 4: import { AsSystem } from 'nestjs-grant';

@Injectable()
export class Seed {
  constructor(private readonly source: DataSource) {}

  // 4: @AsSystem()
  async run() {
    const users = this.source.getRepository(UserEntity);
    if ((await users.count()) > 0) return;
    await users.insert({ email: 'admin@example.com', passwordHash: hash('admin'), roles: 'admin' });
  }
}

@Injectable()
export class ShippingWorker {
  constructor(private readonly source: DataSource) {}

  // 4: @AsSystem()
  tick() {
    return this.source.transaction(async (manager) => {
      const due = await manager.findBy(Purchase, { shipped: false });
      return manager.save(due.map((purchase) => Object.assign(purchase, { shipped: true })));
    });
  }
}
