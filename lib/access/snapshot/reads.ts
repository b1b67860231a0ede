import type { Column, Relation, Table } from '../../condition/schema.js';
import { implies } from '../../condition/simplify.js';
import { isFalse } from '../../condition/tree.js';
import type { Action, Resource } from '../../resource/resource.js';
import type { Caller } from '../decision/caller.js';
import { rowClassesOf } from '../ruling/row-classes.js';
import type { Ruling } from '../ruling/ruling.js';

/** One way for a row to reach the caller. */
export interface Read {
  readonly resource: Resource;
  readonly action: Action;
  readonly via?: Relation;
}

/** Every read action of every class in a table, directly and through each relation that matters. */
export function readsOf({ registry }: Caller, table: Table): Read[] {
  return rowClassesOf(registry, table).flatMap(({ resource }) =>
    [...(resource?.actions.values() ?? [])]
      .filter(({ type }) => type === 'read')
      .flatMap((action) =>
        [undefined, ...resource!.entrances].map((via) => ({ resource: resource!, action, via })),
      ),
  );
}

/** Rulings, not decisions: the rows come with other requests, whose values may differ. */
export function readingRulings(caller: Caller, reads: readonly Read[]): Ruling[] {
  return reads
    .map(({ resource, action, via }) => caller.grantSet.ruling(resource, action, via))
    .filter(({ rows }) => !isFalse(rows));
}

/** What the caller's rows have in a column. `no rows` is for a table that the caller cannot read. */
export function sightOf(caller: Caller, column: Column): 'value' | 'mask' | 'nothing' | 'no rows' {
  const reads = readsOf(caller, column.table);
  if (reads.length === 0 || column.primary) return 'value';
  const sights = readingRulings(caller, reads).map(({ rows, fields }) => {
    const rule = fields.find((one) => one.fields.some(({ name }) => name === column.field));
    if (!rule || implies(rows, rule.plain)) return 'value';
    if (rule.masks.some(({ when }) => !isFalse(when))) return 'mask';
    return isFalse(rule.plain) ? 'nothing' : 'value';
  });
  return (['mask', 'value', 'nothing'] as const).find((one) => sights.includes(one)) ?? 'no rows';
}
