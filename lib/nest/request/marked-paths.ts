import { getOrCreate } from '../../support/objects.js';
import type { Exchange } from './exchange.js';
import type { ResolveInfo, ResolvePath } from './transports.js';

/** The exchange that was opened at a path, or `'entities'` for federation's root field. */
export type Mark = Exchange | 'entities';

interface PathNode {
  mark?: Mark;
  children?: Map<string | number, PathNode>;
}

// graphql-jit builds a path anew for each resolver, so paths are told apart by their keys.
const executions = new WeakMap<object, PathNode>();

function keysOf(path: ResolvePath | undefined): (string | number)[] {
  const keys = [];
  for (let step = path; step; step = step.prev) keys.push(step.key);
  return keys.reverse();
}

/** Marks a field of one GraphQL execution, for all that is resolved below it. */
export function markPath({ variableValues, path }: ResolveInfo, mark: Mark): void {
  let node = getOrCreate(executions, variableValues, (): PathNode => ({}));
  for (const key of keysOf(path))
    node = getOrCreate(
      (node.children ??= new Map<typeof key, PathNode>()),
      key,
      (): PathNode => ({}),
    );
  node.mark = mark;
  // Those of an earlier event of the same subscription.
  node.children = undefined;
}

/** The mark of this field, or else of the nearest one above it. */
export function nearestMark({ variableValues, path }: ResolveInfo): Mark | undefined {
  let node = executions.get(variableValues);
  let mark: Mark | undefined;
  for (const key of keysOf(path)) {
    node = node?.children?.get(key);
    if (!node) break;
    mark = node.mark ?? mark;
  }
  return mark;
}
