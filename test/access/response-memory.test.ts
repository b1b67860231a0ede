// test/bench/memory.mjs measures a whole route. These tests bound the heap for each entity.
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { FieldGroup, Rbac } from 'nestjs-grant';
import { Column, Entity, ManyToOne, PrimaryColumn, type Relation } from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';

const ROW_COUNT = 5000;
const EXTRA_KEYS = Array.from({ length: 20 }, (_item, index) => `extra${index}`);

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc') as () => void;

function measureHeap(): number {
  collectGarbage();
  return getHeapStatistics().used_heap_size;
}

let onMask = (_value: unknown) => {};

@Entity()
@Rbac({ roles: { authenticated: { actions: ['read'] } } })
class Supplier {
  @PrimaryColumn('int') id: number;
}

@Entity()
@FieldGroup<Part>('public', '*', {
  except: ['cost'],
  mask: ['code'],
  maskWith: (value) => (onMask(value), '***'),
})
@Rbac({ roles: { authenticated: { actions: ['read', 'update'], fieldGroup: 'public' } } })
class Part {
  @PrimaryColumn('int') id: number;
  // What `useDefineForClassFields` makes of a field without an initializer.
  @Column('int') cost?: number = undefined;
  @Column('int') code: number;
  @Column('int') stock: number;
  @ManyToOne(() => Supplier) supplier: Relation<Supplier>;
}

let app: DataApp;

beforeAll(async () => void (app = await startDataApp([Supplier, Part])));
afterAll(() => app.close());

it.each([
  ['narrow', [], 1100],
  ['wide', EXTRA_KEYS, 1400],
])('bounds the heap that redacting a %s row with a relation needs', async (_name, keys, limit) => {
  const extras = Object.fromEntries(keys.map((key) => [key, 0]));
  const parts = Array.from({ length: ROW_COUNT }, (_item, id) => {
    const supplier = Object.assign(new Supplier(), { id });
    return Object.assign(new Part(), { id, cost: 1, code: id, supplier }, extras);
  });
  const access = await app.grant.for({ id: 1 });
  let peak = NaN;
  // The last mask is applied while the graph and all the copies exist.
  onMask = (code) => void (code === ROW_COUNT - 1 && (peak = measureHeap()));
  const before = measureHeap();
  const plain = (await access.serialize(parts)) as object[];
  expect(plain[7]).toEqual({ id: 7, code: '***', supplier: { id: 7 }, ...extras });
  expect((peak - before) / ROW_COUNT).toBeLessThan(limit);
});

it('leaves a hidden class field undefined on the entity, and out of responses and saves', async () => {
  const parts = app.repo(Part);
  await app.system(() => parts.insert({ id: 1, cost: 50, code: 7, stock: 1 }));
  await app.as({ id: 1 }, async () => {
    const part = await parts.findOneByOrFail({ id: 1 });
    expect(Object.entries(part)).toContainEqual(['cost', undefined]);
    expect(await app.grant.current().serialize(part)).not.toHaveProperty('cost');
    expect((await parts.save(Object.assign(part, { stock: 2 }))).cost).toBeUndefined();
  });
  expect(await app.system(() => parts.find())).toEqual([{ id: 1, cost: 50, code: 7, stock: 2 }]);
});
