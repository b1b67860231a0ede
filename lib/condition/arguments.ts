import { isListTest, supports } from './compare.js';
import { castOperand } from './operand-value.js';
import { compareColumns } from './operands.js';
import type { Column, Value } from './schema.js';
import type { Reference } from './syntax.js';
import { doubtAbout } from './transformer.js';
import {
  along,
  among,
  and,
  not,
  or,
  TRUE,
  unknown,
  type Argument,
  type ColumnPath,
  type Node,
  type NodeOf,
} from './tree.js';
import { referencesOf, rewrite } from './walk.js';

/** Arguments that are the value at the end of a path from the row, by name. */
export type ResolvedArguments = ReadonlyMap<string, ColumnPath>;

/** Turns each resolved `arg()` into a read of its path, so that it needs no query of its own. */
export function inlineArguments(
  node: Node,
  resolved: ResolvedArguments,
  report: (problem: string) => void = () => {},
): Node {
  if (resolved.size === 0) return node;
  const pathOf = (reference: Reference): ColumnPath | undefined =>
    reference.source === 'arg' ? resolved.get(reference.path) : undefined;
  const pathIn = (argument: Argument): ColumnPath | undefined =>
    argument.kind === 'reference' ? pathOf(argument.reference) : undefined;
  const checked = (result: Node | string): Node => {
    if (typeof result !== 'string') return result;
    report(result);
    return unknown(result);
  };

  return rewrite(node, (inner, _positive, depth) => {
    const part = referencesOf(inner).find(
      ({ source, path, segments }) =>
        source === 'arg' && !resolved.has(path) && resolved.has(segments[0]),
    );
    if (part) {
      return checked(
        `arg('${part.path}') reads into a resolved argument, which is a single value. Resolve that path instead.`,
      );
    }
    if (inner.kind === 'match') {
      const path = pathOf(inner.reference);
      if (!path) return undefined;
      const left = { up: 0, hops: [], column: inner.column };
      const right = { ...path, up: depth };
      return or(checked(compareColumns(left, inner.op, right)), unknownIfNull(right));
    }
    if (inner.kind === 'sql' || inner.kind === 'predicate') {
      const paths = inner.args.map(pathIn).map((path) => path && { ...path, up: depth });
      const missing = paths.flatMap((path) => (path ? unknownIfNull(path) : []));
      if (missing.length === 0) return undefined;
      const args = inner.args.map((argument, index): Argument => {
        const path = paths[index];
        return path ? { kind: 'column', path } : argument;
      });
      return or(
        and({ ...inner, args }, ...paths.flatMap((path) => (path ? present(path) : []))),
        ...missing,
      );
    }
    if (inner.kind !== 'test') return undefined;
    const [left, right] = [pathOf(inner.subject), pathIn(inner.operand)];
    if (!left && !right) return undefined;
    if (depth > 0)
      return checked('is(arg(…), …) cannot be used inside a relation filter. Move it out.');
    if (left && right && inner.op !== 'null') {
      return or(
        checked(compareColumns(left, inner.op, right)),
        unknownIfBroken(left),
        unknownIfNull(right),
      );
    }
    if (left)
      return or(along(left.hops, checked(testColumn(left.column, inner))), unknownIfBroken(left));
    const mirrored = MIRRORED[inner.op];
    if (!mirrored)
      return checked(`write is(arg(…), …) with the resolved argument first for ${inner.op}.`);
    const match: Node = {
      kind: 'match',
      column: right!.column,
      op: mirrored,
      reference: inner.subject,
    };
    return or(along(right!.hops, match), unknownIfNull(right!));
  });
}

const MIRRORED: Partial<Record<string, 'eq' | 'lt' | 'lte' | 'gt' | 'gte'>> = {
  eq: 'eq',
  lt: 'gt',
  lte: 'gte',
  gt: 'lt',
  gte: 'lte',
};

function present(path: ColumnPath): Node {
  if (path.up === 0) return along(path.hops, not({ kind: 'null', column: path.column }));
  return { kind: 'columns', left: path, op: 'eq', right: path };
}

function unknownIfNull(path: ColumnPath): Node {
  return and(not(present(path)), unknown('a resolved argument has no value'));
}

function unknownIfBroken(path: ColumnPath): Node {
  return and(not(along(path.hops, TRUE)), unknown('a resolved argument has no value'));
}

function testColumn(column: Column, { op, operand }: NodeOf<'test'>): Node | string {
  if (op === 'null') return { kind: 'null', column };
  const problem = `the resolved argument at "${column.path}" (${column.type}) cannot be tested by ${op} with that value.`;
  if (isListTest(op) || !supports(column.type, op) || operand.kind === 'column') return problem;
  const doubt = doubtAbout(column, op);
  if (doubt) return unknown(doubt);
  if (operand.kind === 'reference')
    return { kind: 'match', column, op, reference: operand.reference };
  const literals = op === 'in' ? (operand.value as unknown[]) : [operand.value];
  const values = literals.map((literal) => castOperand(column, op, literal));
  if (values.includes(undefined)) return problem;
  if (op === 'in') return among(column, new Set(values as Value[]));
  return { kind: 'compare', column, op, value: values[0]! };
}
