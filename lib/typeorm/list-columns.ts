import type { ValueTransformer } from 'typeorm';
import type { Column, List } from '../condition/schema.js';
import { listOf } from '../support/objects.js';
import { keyFormatOf, typeName, valueTypeOf } from './column-types.js';
import type { ColumnMetadata } from './internals.js';

/** How a list is stored: as a PostgreSQL array, as text with commas, or as JSON. */
export type ListFormat = 'array' | 'commas' | 'json';

const FORMATS = new Map<string, ListFormat>([
  ['simple-array', 'commas'],
  ['set', 'commas'],
  ['simple-json', 'json'],
  ['json', 'json'],
  ['jsonb', 'json'],
]);

export function listFormatOf(column: ColumnMetadata): ListFormat | undefined {
  if (keyFormatOf(column)) return undefined;
  if (!column.isArray) return FORMATS.get(typeName(column));
  return valueTypeOf(itemMetadataOf(column)) === 'opaque' ? undefined : 'array';
}

function toStored({ transformer }: ColumnMetadata, held: unknown): unknown {
  return listOf(transformer).reduce((value, step): unknown => step.to(value), held);
}

function onlyItem(list: unknown): unknown {
  return Array.isArray(list) && list.length === 1 ? list[0] : undefined;
}

/** The column as it would be declared if it held one item. JSON has no type, so its items are text. */
export function itemMetadataOf(column: ColumnMetadata): ColumnMetadata {
  const transformer: ValueTransformer | undefined = column.transformer && {
    to: (item: unknown) => onlyItem(toStored(column, [item])),
    from: (item: unknown) =>
      onlyItem(
        listOf(column.transformer).reduceRight((value, step): unknown => step.from(value), [item]),
      ),
  };
  return Object.assign(Object.create(column) as ColumnMetadata, {
    type: column.isArray ? column.type : 'text',
    isArray: false,
    isNullable: false,
    transformer,
  });
}

/** The items that the database would hold; `undefined` if only it can read them. */
function storedItems(format: ListFormat, stored: unknown): unknown[] | undefined {
  if (stored === null) return [];
  if (stored === undefined || typeof stored === 'function') return undefined;
  if (format === 'json') return Array.isArray(stored) ? stored : [];
  if (format === 'array') return Array.isArray(stored) ? stored.flat(Infinity) : undefined;
  return listOf<unknown>(stored).map(String).join().split(',').filter(Boolean);
}

export function describeList(column: ColumnMetadata, format: ListFormat, item: Column): List {
  return {
    item,
    itemsOf(held) {
      try {
        const items = storedItems(format, toStored(column, held))
          ?.filter((one) => one !== null)
          .map((one) => item.castStored(one));
        if (format === 'array' && items?.includes(undefined)) return undefined;
        return items?.filter((one) => one !== undefined);
      } catch {
        return held === null ? [] : undefined;
      }
    },
  };
}
