// A column counts as changed if its stored value changes, whatever object the entity holds for it.
import { randomBytes } from 'node:crypto';
import { describe, expect, it } from '@jest/globals';
import {
  authorizeIf,
  changing,
  FieldGroup,
  Policies,
  policy,
  Rbac,
  type DecisionEvent,
} from 'nestjs-grant';
import {
  Column,
  Entity,
  PrimaryColumn,
  type ColumnOptions,
  type Repository,
  type ValueTransformer,
} from 'typeorm';
import { dialect, timestampType } from '../../support/database.js';
import { captureWarnings } from '../../support/rules.js';
import { useApp } from './support.js';

captureWarnings();

class Money {
  #cents: number;

  constructor(
    cents: number,
    readonly currency = 'EUR',
  ) {
    this.#cents = cents;
  }

  get cents() {
    return this.#cents;
  }

  add(cents: number) {
    this.#cents += cents;
  }

  /** Reads the private field with no method or getter of the instance. */
  static format(money: Money) {
    return String(money.#cents);
  }
}

function createTransformer<Value, Stored>(
  to: (value: Value) => Stored,
  from: (stored: Stored) => Value,
): ValueTransformer {
  return {
    to: (value?: Value | null) => (value === undefined || value === null ? value : to(value)),
    from: (stored: Stored | null) => (stored === null ? null : from(stored)),
  };
}

const addSalt = (text: string) => `${randomBytes(4).toString('hex')}:${text}`;
const removeSalt = (text: string) => text.slice(9);
const createInstant = (day: number) => Temporal.Instant.from(`2024-01-0${day}T00:00:00Z`);

const transformers = {
  instant: createTransformer(
    (instant: Temporal.Instant) => new Date(instant.epochMilliseconds),
    (date) => Temporal.Instant.fromEpochMilliseconds(date.getTime()),
  ),
  money: createTransformer(
    (money: Money) => money.cents,
    (cents) => new Money(cents),
  ),
  moneyList: createTransformer(
    (list: Money[]) => list.map(({ cents }) => cents),
    (list) => list.map((cents) => new Money(cents)),
  ),
  map: createTransformer(
    (map: Map<string, number>) => Object.fromEntries(map),
    (record) => new Map(Object.entries(record)),
  ),
  salted: createTransformer(addSalt, removeSalt),
  saltedMoney: createTransformer(
    (money: Money) => addSalt(JSON.stringify([money.cents, money.currency])),
    (text) => new Money(...(JSON.parse(removeSalt(text)) as [number, string])),
  ),
  staticSaltedMoney: createTransformer(
    (money: Money) => addSalt(Money.format(money)),
    (text) => new Money(Number(removeSalt(text))),
  ),
  instantText: createTransformer(
    (instant: Temporal.Instant) => instant.toString(),
    (text) => Temporal.Instant.from(text),
  ),
  hash: createTransformer((text: string) => `#${text}`, String),
  saltedHash: createTransformer(addSalt, String),
  lowerCase: createTransformer(String, (text) => text.toLowerCase()),
  hundredfold: createTransformer(
    (value: number) => value * 100,
    (stored) => stored / 100,
  ),
};

/** For each column, a function that returns a new object for the value number `index`. */
const VALUE_FACTORIES = {
  dueAt: createInstant,
  price: (index: number) => new Money(index),
  prices: (index: number) => [new Money(index)],
  limits: (index: number) => new Map([['daily', index]]),
  secret: (index: number) => `secret ${index}`,
  secretPrice: (index: number) => new Money(index),
  secretDate: createInstant,
};
const COLUMN_NAMES = Object.keys(VALUE_FACTORIES) as (keyof typeof VALUE_FACTORIES)[];
const text = { type: 'varchar', nullable: true } as const;

@Entity()
@Policies<Invoice>(
  COLUMN_NAMES.map((name) =>
    policy({ on: 'update', when: changing(name) }, [authorizeIf({ frozen: false })]),
  ),
)
@Rbac<Invoice>({
  roles: {
    clerk: [{ actions: ['read'] }, { actions: ['update', 'create'], fields: ['id', 'note'] }],
    manager: { actions: ['*'] },
  },
})
class Invoice {
  @PrimaryColumn() id: number;
  @Column({ default: '' }) note: string;
  @Column({ default: false }) frozen: boolean;
  @Column({ type: timestampType, nullable: true, transformer: transformers.instant })
  dueAt: Temporal.Instant;
  @Column({ type: 'int', nullable: true, transformer: transformers.money }) price: Money;
  @Column({ type: 'simple-json', nullable: true, transformer: transformers.moneyList })
  prices: Money[];
  @Column({ type: 'json', nullable: true, transformer: transformers.map })
  limits: Map<string, number>;
  @Column({ ...text, transformer: transformers.salted }) secret: string;
  @Column({ ...text, transformer: transformers.saltedMoney }) secretPrice: Money;
  @Column({ ...text, transformer: [transformers.instantText, transformers.salted] })
  secretDate: Temporal.Instant;
  @Column({ ...text, transformer: transformers.staticSaltedMoney }) opaquePrice: Money;
  @Column({ ...text, transformer: transformers.hash }) password: string;
  @Column({ ...text, transformer: transformers.saltedHash }) pin: string;
  @Column({ ...text, transformer: transformers.lowerCase }) code: string;
  @Column({ type: 'int', default: 100, transformer: transformers.hundredfold }) rate: number;
}

@Entity()
@FieldGroup<Wallet>('masked', ['balance'], { mask: ['balance'], maskWith: () => new Money(0) })
@Rbac<Wallet>({
  roles: { clerk: [{ actions: ['read'], fieldGroup: 'masked' }, { actions: ['update'] }] },
})
class Wallet {
  @PrimaryColumn() id: number;
  @Column({ type: 'int', transformer: transformers.money }) balance: Money;
  @Column({ type: 'int', transformer: transformers.money }) credit: Money = new Money(0);
}

const clerk = { id: 1, roles: ['clerk'] };
const manager = { id: 2, roles: ['manager'] };

async function seedInvoices(invoices: Repository<Invoice>) {
  const values = Object.fromEntries(COLUMN_NAMES.map((name) => [name, VALUE_FACTORIES[name](1)]));
  await invoices.insert([
    { id: 1, ...values },
    { id: 2, ...values, frozen: true },
    { id: 3, password: 'a', pin: 'b', code: 'ABC', opaquePrice: new Money(1) },
  ]);
}

type Write = (invoices: Repository<Invoice>, id: number, values: object) => Promise<unknown>;

const WRITES: [string, Write][] = [
  ['update', (invoices, id, values) => invoices.update(id, values)],
  ['upsert', (invoices, id, values) => invoices.upsert({ id, ...values }, ['id'])],
  ['save of a plain object', (invoices, id, values) => invoices.save({ id, ...values })],
  [
    'save of a loaded entity',
    async (invoices, id, values) =>
      invoices.save(Object.assign(await invoices.findOneByOrFail({ id }), values)),
  ],
];

describe('enforced', () => {
  const app = useApp([Invoice, Wallet], async () => {
    await seedInvoices(app.repo(Invoice));
    await app.repo(Wallet).insert({ id: 1, balance: new Money(70), credit: new Money(9) });
  });

  describe.each(WRITES)('%s', (_name, write) => {
    it.each(COLUMN_NAMES)('applies a field limit and changing() to %s', async (name) => {
      const writeValue = (id: number, index: number) => () =>
        write(app.repo(Invoice), id, { note: 'edited', [name]: VALUE_FACTORIES[name](index) });
      expect((await app.refused(clerk, writeValue(1, 2))).fields).toEqual([name]);
      await app.refused(manager, writeValue(2, 2));

      await app.as(clerk, writeValue(1, 1));
      await app.as(manager, writeValue(2, 1));
      expect(await app.system(() => app.repo(Invoice).countBy({ note: 'edited' }))).toBe(2);
      await app.as(manager, writeValue(1, 2));
      await app.as(clerk, writeValue(1, 2));
    });

    it('rejects a salted value whose state cannot be observed', async () => {
      const values = { opaquePrice: new Money(2) };
      const { fields } = await app.refused(clerk, () => write(app.repo(Invoice), 3, values));
      expect(fields).toContain('opaquePrice');
      await app.as(manager, () => write(app.repo(Invoice), 3, values));
      expect((await app.stored(Invoice, { id: 3 }))!.opaquePrice.cents).toBe(2);
    });
  });

  it.each(['price', 'secretPrice'] as const)('detects a mutation of a loaded %s', async (name) => {
    const { fields } = await app.refused(clerk, async () => {
      const invoice = await app.repo(Invoice).findOneByOrFail({ id: 1 });
      invoice[name].add(1);
      await app.repo(Invoice).save(invoice);
    });
    expect(fields).toEqual([name]);
  });

  it.each(['password', 'pin', 'code'] as const)(
    'rejects a loaded %s that its transformer would store as another value',
    async (name) => {
      const invoice = (await app.stored(Invoice, { id: 3 }))!;
      const update = () => app.repo(Invoice).update(3, { [name]: invoice[name] });
      expect((await app.refused(clerk, update)).fields).toEqual([name]);
    },
  );

  it('accepts a value that a one-way transformer stores as it is stored already', async () => {
    const update = () => app.repo(Invoice).update(3, { password: 'a', code: 'ABC' });
    expect((await app.as(clerk, update)).affected).toBe(1);
  });

  it('compares a created value with the column default after the transformer', async () => {
    const insert = (rate: number) => () => app.repo(Invoice).insert({ id: 4, rate });
    expect((await app.refused(clerk, insert(100))).fields).toEqual(['rate']);
    await app.as(clerk, insert(1));
    expect(await app.stored(Invoice, { id: 4 })).toMatchObject({ rate: 1 });
  });

  describe.each(['update', 'upsert', 'save'] as const)('%s of a hidden value', (method) => {
    const writeWallet = async (createValues: () => Partial<Wallet>) => {
      await app.as(clerk, async () => {
        const [wallets, values] = [app.repo(Wallet), createValues()];
        if (method === 'update') await wallets.update(1, values);
        else if (method === 'upsert') await wallets.upsert(values, ['id']);
        else await wallets.save(values);
      });
      const { balance, credit } = (await app.stored(Wallet, { id: 1 }))!;
      return [balance.cents, credit.cents];
    };

    it('ignores its mask, and stores any other value', async () => {
      expect(await writeWallet(() => ({ id: 1, balance: new Money(0) }))).toEqual([70, 9]);
      expect(await writeWallet(() => ({ id: 1, balance: new Money(5) }))).toEqual([5, 9]);
    });

    it('ignores its initializer, and stores a mutation of it', async () => {
      const createWallet = () => app.repo(Wallet).create({ id: 1, balance: new Money(5) });
      expect(await writeWallet(createWallet)).toEqual([5, 9]);
      const createMutatedWallet = () => {
        const wallet = createWallet();
        wallet.credit.add(3);
        return wallet;
      };
      expect(await writeWallet(createMutatedWallet)).toEqual([5, 3]);
    });
  });
});

describe('a column with no transformer, whose values are objects', () => {
  const COLUMNS: Record<string, [ColumnOptions, stored: unknown, changed: unknown]> = {
    document: [{ type: 'json' }, { first: 1, second: [2] }, { first: 1, second: [3] }],
    words: [{ type: 'simple-array' }, ['a', 'b'], ['a']],
    ...(dialect === 'postgres' && {
      duration: [{ type: 'interval' }, '1 hour', '2 hours'],
      location: [{ type: 'point' }, { x: 1, y: 2 }, { x: 1, y: 3 }],
      numbers: [{ type: 'int', array: true }, [1, 2], [2, 1]],
      states: [{ type: 'enum', enum: ['a', 'b'], array: true }, ['a'], ['b']],
    }),
    ...(dialect === 'mysql' && { states: [{ type: 'set', enum: ['a', 'b'] }, ['a'], ['b']] }),
  };

  @Entity()
  @Rbac({ roles: { clerk: [{ actions: ['read'] }, { actions: ['update'], fields: ['note'] }] } })
  class Sample {
    @PrimaryColumn() id: number;
    @Column({ default: '' }) note: string;
  }
  for (const [name, [options]] of Object.entries(COLUMNS)) Column(options)(Sample.prototype, name);

  const storedValues = Object.entries(COLUMNS).map(([name, [, stored]]) => [name, stored]);
  const app = useApp([Sample], (): Promise<unknown> =>
    app.repo(Sample).insert({ id: 1, ...Object.fromEntries(storedValues) }),
  );

  it.each(['update', 'save'])('is compared by %s', async (method) => {
    const write = (values: object) => () =>
      method === 'update' ? app.repo(Sample).update(1, values) : app.repo(Sample).save(values);
    const loaded = (await app.stored(Sample, { id: 1 }))!;
    await app.as<unknown>(clerk, write({ ...loaded, note: 'loaded' }));
    const reordered = { second: [2], first: 1 };
    await app.as<unknown>(clerk, write({ ...loaded, note: 'echoed', document: reordered }));
    for (const [name, [, , changed]] of Object.entries(COLUMNS))
      expect((await app.refused(clerk, write({ id: 1, [name]: changed }))).fields).toEqual([name]);
    expect(await app.stored(Sample, { id: 1 })).toMatchObject({ note: 'echoed' });
  });
});

describe('in report mode', () => {
  const events: DecisionEvent[] = [];
  const app = useApp([Invoice], () => seedInvoices(app.repo(Invoice)), {
    mode: 'report',
    onDecision: (event) => void events.push(event),
  });

  it.each(WRITES)('%s reports only a changed value', async (_name, write) => {
    for (const name of COLUMN_NAMES) {
      for (const index of [1, 2]) {
        events.length = 0;
        const values = { [name]: VALUE_FACTORIES[name](index) };
        await app.as(clerk, () => write(app.repo(Invoice), 1, values));
        expect(events.map(({ fields }) => fields)).toEqual(index === 1 ? [] : [[name]]);
      }
    }
  });
});
