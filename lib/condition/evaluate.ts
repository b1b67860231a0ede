import { isObject, isPlainObject, isThenable, markHandled, readPath } from '../support/objects.js';
import { folded, holds } from './compare.js';
import { createEvaluator, type Predicate } from './evaluator.js';
import { holdsMask, incomplete, originOf } from './origin.js';
import type { Column, Value } from './schema.js';
import { shortcut } from './shortcut.js';
import { castLoaded, isGarbledNull, nullLookalike } from './transformer.js';
import type { Node, NodeOf } from './tree.js';

export type { Predicate };

/** A column's value as the entity holds it; `undefined` if it is absent or a mask. */
export function loadedValue(column: Column, row: object): unknown {
  const value = column.read(row);
  return column.maskable && holdsMask(row, column.field, value) ? undefined : value;
}

/** A column's canonical value; `undefined` if it is not loaded or cannot be cast. */
export function canonicalValue(column: Column, row: object): Value | null | undefined {
  const value = loadedValue(column, row);
  if (value === undefined) return undefined;
  if (!column.transformed) return column.cast(value);
  const cast = originOf(row)?.store ? castLoaded(column, value) : column.cast(value);
  return cast === undefined && isGarbledNull(column, value) ? null : cast;
}

function isNull(column: Column, row: object): boolean | undefined {
  if (loadedValue(column, row) === undefined) return undefined;
  const value = canonicalValue(column, row);
  const mayHaveBeenNull =
    value !== undefined && value === nullLookalike(column) && originOf(row)?.store;
  return mayHaveBeenNull ? undefined : value === null;
}

function compilePredicate({ rule, args }: NodeOf<'predicate'>): Predicate {
  return (row, outer) => {
    const values = args.map((argument) => {
      if (argument.kind === 'column')
        return evaluator.readColumnPath(argument.path, loadedValue, row, outer);
      return argument.kind === 'literal' ? argument.value : undefined;
    });
    if (values.includes(null)) return false;
    if (values.includes(undefined)) return undefined;
    const answer = rule.evaluate(...values);
    return typeof markHandled(answer) === 'boolean' ? (answer as boolean) : undefined;
  };
}

/** A test of a foreign key that may be spelt otherwise than the key that it refers to. */
function compileLooseKey(node: NodeOf<'compare' | 'in'>): Predicate {
  const { column } = node;
  const testFor = (form: (value: Value) => Value): ((actual: Value) => boolean) => {
    if (node.kind === 'compare')
      return (actual) => holds('text', form(actual), node.op, form(node.value));
    let values: ReadonlySet<Value> | undefined;
    return (actual) => (values ??= new Set(Array.from(node.values, form))).has(form(actual));
  };
  const [exactly, roughly] = [testFor((value) => value), testFor(folded)];
  const segments = column.path.split('.');
  return (row) => {
    const actual = canonicalValue(column, row);
    if (actual === undefined || actual === null) return actual === null ? false : undefined;
    if (!column.spelledBy) {
      // A loaded relation gives its own spelling, and this test is about the column's.
      const own = column.cast(readPath(row, segments)) ?? actual;
      return exactly(folded(own) === folded(actual) ? own : actual);
    }
    const related = readPath(row, column.spelledBy.storedAt);
    const isLoaded = isObject(related) && !isPlainObject(related);
    return isLoaded || exactly(actual) === roughly(actual) ? exactly(actual) : undefined;
  };
}

const evaluator = createEvaluator({
  value: canonicalValue,
  isNull,
  items(column, row) {
    const held = loadedValue(column, row);
    return held === undefined ? held : column.list!.itemsOf(held);
  },
  related(relation, row) {
    const related = readPath(row, relation.storedAt);
    return isThenable(related) ? undefined : related;
  },
  isComplete: (relation, row) => !incomplete.get(row)?.has(relation.path),
  refine(node, general) {
    if (node.kind === 'predicate') return compilePredicate(node);
    if (node.kind !== 'compare' && node.kind !== 'in') return general;
    if (node.column.loose) return compileLooseKey(node);
    return shortcut(node, () => general) ?? general;
  },
});

/** Turns a bound tree into a function of entities. It never guesses at what one does not hold. */
export function compile(node: Node): Predicate {
  return shortcut(node, () => evaluator.compile(node)) ?? evaluator.compile(node);
}
