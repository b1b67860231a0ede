// The entities, rules and data of the memory benchmark.
import { Column, Index, JoinColumn, ManyToOne, OneToMany } from 'typeorm';
import { defineEntity } from './entities.mjs';

export const ROW_COUNT = 100_000;

const manyToOne = (type, name, inverse) => (prototype, property) => {
  ManyToOne(type, inverse)(prototype, property);
  JoinColumn({ name })(prototype, property);
};

const indexedInteger = (prototype, property) => {
  Column('int')(prototype, property);
  Index()(prototype, property);
};

/**
 * `rules` is `'rows'` for a tenant scope on every entity, and `'fields'` to also hide `note` and mask
 * `email` on the rows that the actor does not own. Without `library`, the entities have no rules.
 */
export function defineOrders(library, rules) {
  const createRules = () => {
    if (!library) return [];
    const { actor, FieldGroup, Rbac } = library;
    const tenant = { tenantId: actor('tenantId') };
    if (rules === 'rows') return [Rbac({ roles: { clerk: { actions: ['read'], scope: tenant } } })];
    const clerk = [
      { actions: ['read'], scope: tenant, fieldGroup: 'public' },
      { actions: ['read'], scope: { ...tenant, ownerId: actor('id') } },
    ];
    return [
      FieldGroup('public', '*', { except: ['note'], mask: ['email'] }),
      Rbac({ roles: { clerk } }),
    ];
  };
  const common = { tenantId: 'int', ownerId: 'int', name: 'text', email: 'text', note: 'text' };
  const Customer = defineEntity('Customer', common, createRules());
  const Product = defineEntity('Product', common, createRules());
  const Purchase = defineEntity(
    'Purchase',
    {
      ...common,
      createdAt: 'timestamptz',
      customerId: 'int',
      productId: 'int',
      customer: manyToOne(() => Customer, 'customerId'),
      product: manyToOne(() => Product, 'productId'),
      lines: OneToMany(() => Line, 'purchase'),
    },
    createRules(),
  );
  const Line = defineEntity(
    'Line',
    {
      ...common,
      purchaseId: indexedInteger,
      purchase: manyToOne(() => Purchase, 'purchaseId', 'lines'),
    },
    createRules(),
  );
  return { Purchase, entities: [Customer, Product, Purchase, Line] };
}

/** Every row is in tenant 1, and user 1 owns every tenth. A purchase has one line. */
export async function fillOrders(dataSource) {
  const insertRows = (table, rowCount, columns = '', values = '') =>
    dataSource.query(
      `INSERT INTO ${table} ("tenantId", "ownerId", name, email, note${columns})
       SELECT 1, n % 10, '${table} ' || n, n || '@example.org', 'note ' || n${values}
       FROM generate_series(1, ${rowCount}) n`,
    );
  await insertRows('customer', 1000);
  await insertRows('product', 1000);
  await insertRows(
    'purchase',
    ROW_COUNT,
    ', "createdAt", "customerId", "productId"',
    ', to_timestamp(n), n % 1000 + 1, n * 7 % 1000 + 1',
  );
  await insertRows('line', ROW_COUNT, ', "purchaseId"', ', n');
  await dataSource.query('VACUUM ANALYZE');
}
