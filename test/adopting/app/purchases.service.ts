import { Injectable } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Repository } from 'typeorm';
import { Purchase } from './entities.js';
// 5: import { AsSystem } from 'nestjs-grant';

const BEST_SELLERS = 'SELECT item FROM purchase GROUP BY item ORDER BY COUNT(*) DESC';

@Injectable()
export class PurchasesService {
  constructor(@InjectRepository(Purchase) private readonly purchases: Repository<Purchase>) {}

  buy(buyer: number, item: string) {
    return this.purchases.save({ buyer, item });
  }

  of(buyer: number) {
    return this.purchases.findBy({ buyer });
  }

  all() {
    return this.purchases.find();
  }

  // 5: @AsSystem()
  bestSellers() {
    return this.purchases.query(BEST_SELLERS);
  }
}
