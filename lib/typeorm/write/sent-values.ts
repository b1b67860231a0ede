import type { DataSource } from 'typeorm';
import { getOrCreate, isObject } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import { type Builder, type ColumnMetadata } from '../internals.js';
import type { Writer } from './writer.js';

type Driver = DataSource['driver'];
type Prepare = (value: unknown, column: ColumnMetadata) => unknown;

interface Prepared {
  readonly sent: unknown;
  isUsed?: boolean;
}

/** Renders a statement with `prepare` in the driver's place, for columns that have a transformer. */
function preparingBy<T>(
  driver: Driver,
  builder: Builder,
  prepare: (real: Prepare, ...given: Parameters<Prepare>) => unknown,
  render: () => T,
): T {
  const { mainAlias } = builder.expressionMap;
  if (!mainAlias?.hasMetadata || !mainAlias.metadata.columns.some((column) => column.transformer))
    return render();
  const { preparePersistentValue: earlier } = driver as { preparePersistentValue: Prepare };
  const real: Prepare = (value, column) => earlier.call(driver, value, column);
  driver.preparePersistentValue = (value: unknown, column) =>
    column.transformer ? prepare(real, value, column) : real(value, column);
  try {
    return render();
  } finally {
    driver.preparePersistentValue = earlier;
  }
}

/** The SQL of a write, for seeing which tables it reads. No transformer runs. */
export function outlineOf(builder: Builder): string {
  const render = (): string => builder.clone().getQuery();
  return preparingBy(builder.dataSource.driver, builder, () => null, render);
}

/**
 * What transformers make of one write's values. The check and the statement share it, so that a
 * transformer runs once, and the value that is judged is the one that is sent.
 */
export class SentValues {
  private readonly known = new Map<ColumnMetadata, Map<unknown, Prepared>>();
  private readonly copies = new Set<unknown>();

  constructor(private readonly driver: Driver) {}

  /** `undefined` if only the statement can tell. */
  of(column: ColumnMetadata, value: unknown): Prepared | undefined {
    const prepare = (): Prepared => ({ sent: this.driver.preparePersistentValue(value, column) });
    try {
      if (!column.transformer) return prepare();
      return this.copies.has(value) ? undefined : getOrCreate(this.by(column), value, prepare);
    } catch {
      return undefined;
    }
  }

  /** The parameter for `value`, if the transformer has run on it. */
  peek(column: ColumnMetadata, value: unknown): unknown {
    return this.known.get(column)?.get(value)?.sent;
  }

  /** For a value that is in the database's form already. */
  set(column: ColumnMetadata, value: unknown, sent: unknown): void {
    if (column.transformer) this.by(column).set(value, { sent });
  }

  /** For an object of which TypeORM will send another copy. */
  ignore(copy: unknown): void {
    if (isObject(copy)) this.copies.add(copy);
  }

  /** Each result is sent once, as a transformer may salt, unless the same statement is rendered `again`. */
  render<T>(builder: Builder, render: () => T, again = false): T {
    const prepare = (real: Prepare, value: unknown, column: ColumnMetadata): unknown => {
      const known = getOrCreate(this.by(column), value, (): Prepared => ({
        sent: real(value, column),
      }));
      if (known.isUsed && !again) return real(value, column);
      known.isUsed = true;
      return known.sent;
    };
    return preparingBy(this.driver, builder, prepare, render);
  }

  private by(column: ColumnMetadata): Map<unknown, Prepared> {
    return getOrCreate(this.known, column, () => new Map<unknown, Prepared>());
  }
}

const slots = privateSlot<Writer, SentValues>();

export function sentBy(writer: Writer): SentValues {
  return getOrCreate(slots, writer, () => new SentValues(writer.protection.dataSource.driver));
}
