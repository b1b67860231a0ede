import { carryOrigin, incomplete, originOf, setOrigin } from '../../condition/origin.js';
import type { Resource } from '../../resource/resource.js';
import { getOrCreate, readPath, type Bag } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import { membersOf } from './class-members.js';
import { hasProperty, hideField, maskField, removeProperty, setFlags } from './conceal.js';
import type { Shape } from './list-shape.js';
import { setProperty } from './relay.js';
import { concealedFields, type RowVisibility } from '../decision/view.js';
import { restoreWrittenValues } from './written-values.js';

const skipped = privateSlot<RowVisibility, ReadonlySet<string>>();

/** The top-level properties that a copy leaves out: hidden fields, and ids that would repeat them. */
export function skippedKeys(visibility: RowVisibility): ReadonlySet<string> {
  return getOrCreate(skipped, visibility, () => {
    const withheld = new Set(concealedFields(visibility).map(({ name }) => name));
    const { relations, columns } = visibility.view.table;
    const repeats = [...relations.values()]
      .filter(({ keys }) => keys.some(({ own }) => withheld.has(own.field)))
      .flatMap(({ idProperties }) => idProperties.filter((name) => !columns.has(name)));
    return new Set([...visibility.hidden.filter(hasProperty).map(({ name }) => name), ...repeats]);
  });
}

/** Gives `copy` the load metadata of `source`. Call it before `finishCopy`. */
export function copyLoadMetadata(source: object, copy: object, visibility: RowVisibility): void {
  setOrigin(copy, carryOrigin(originOf(source), visibility.view.table, visibility));
  // Its lists may hold rows that were cut down to their keys.
  const cutShort = incomplete.get(source);
  if (cutShort) incomplete.set(copy, cutShort);
}

/** Does what leaving out keys cannot: nested and inherited fields, masks and flags. */
export function finishCopy(
  source: object,
  copy: object,
  visibility: RowVisibility,
  hidden = visibility.hidden,
): void {
  const origin = originOf(copy)!;
  for (const field of hidden) hideField(copy, field);
  const restoredFields = restoreWrittenValues(source, copy, visibility);
  for (const masked of visibility.masked)
    maskField(copy, origin, masked, restoredFields?.has(masked.field.name) ? copy : source);
  setFlags(copy, visibility);
}

/** Fills the empty copy of a row that cannot be read. */
export function keepKeyOnly({ table, fields }: Resource, source: object, copy: object): void {
  const { hasPrivateState, relayed } = membersOf(source);
  // The copy has no private state for them to read.
  for (const key of hasPrivateState ? relayed.keys() : []) {
    const enumerable = table.primary.some(({ path }) => path === key);
    Object.defineProperty(copy, key, { enumerable, writable: true, configurable: true });
  }
  for (const column of table.primary) {
    const value = column.read(source);
    if (value !== undefined) column.write(copy, value);
  }
  // Whatever holds the row may call its toJSON.
  if (typeof (source as Bag).toJSON === 'function' && !(copy as Bag).toJSON)
    setProperty(copy, 'toJSON', () => ({ ...copy }), false);
  // A computed field may be a getter on the class, which the copy would inherit.
  for (const field of fields.values()) {
    if (field.columns.length === 0 && readPath(copy, field.segments.slice(0, -1)))
      removeProperty(copy, field.segments);
  }
}

/** Like, flat rows, each with what its visibility shows. */
export function copyFlatRows(
  resource: Resource,
  shape: Shape,
  rows: readonly object[],
  visibilities: readonly RowVisibility[],
  plain: boolean,
): object[] {
  const copierFor = (visibility: RowVisibility): ((row: object) => object) => {
    const prototype = plain ? Object.prototype : shape.prototype;
    if (!visibility.readable) {
      return (row) => {
        const copy = Object.create(prototype) as Bag;
        keepKeyOnly(resource, row, copy);
        return copy;
      };
    }

    const copyKeys = shape.copier(skippedKeys(visibility), plain);
    if (plain && visibility.masked.length + visibility.flags.length === 0) return copyKeys;
    const inherited = visibility.hidden.filter(({ segments }) => segments[0] in prototype);
    return (row) => {
      const copy = copyKeys(row);
      copyLoadMetadata(row, copy, visibility);
      finishCopy(row, copy, visibility, inherited);
      return copy;
    };
  };
  const copiers = new Map<RowVisibility, (row: object) => object>();
  return rows.map((row, index) => {
    const visibility = visibilities[index];
    let copier = copiers.get(visibility);
    if (!copier) copiers.set(visibility, (copier = copierFor(visibility)));
    return copier(row);
  });
}
