// The browser runs this file and what it imports, so none of them uses anything of Node's.
import { commonType, holds } from './compare.js';
import { castDecimal, castFloat, castText } from './scalar-casts.js';
import type { Column, Relation, Value } from './schema.js';
import type { ColumnPath, Node, NodeOf } from './tree.js';

/** The rows of the enclosing relation filters, innermost first. */
interface Enclosing {
  readonly row: object;
  readonly outer?: Enclosing;
}

/** Decides a record from memory. `undefined` means that memory cannot. */
export type Predicate = (row: object, outer?: Enclosing) => boolean | undefined;

/** How one kind of record is read: an entity, or a row of JSON. `undefined` means that it does not say. */
export interface Reader {
  /** In canonical form. */
  value(column: Column, row: object): Value | null | undefined;
  isNull(column: Column, row: object): boolean | undefined;
  /** The canonical items of a list column. */
  items(column: Column, row: object): readonly Value[] | undefined;
  /** Whatever the record has in a relation's place. */
  related(relation: Relation, row: object): unknown;
  /** Whether that leaves out no row. */
  isComplete(relation: Relation, row: object): boolean;
  /** Gives `general`, or a function that is faster or knows more. */
  refine(node: Node, general: Predicate): Predicate;
}

export interface Evaluator {
  compile(node: Node): Predicate;
  readColumnPath<T>(
    path: ColumnPath,
    read: (column: Column, row: object) => T,
    row: object,
    outer?: Enclosing,
  ): T | null | undefined;
}

const always: Predicate = () => true;
const never: Predicate = () => false;
const undecidable: Predicate = () => undefined;

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

/** What a bound tree means in memory, on the server and in the browser. */
export function createEvaluator(reader: Reader): Evaluator {
  /** The related record, `null` if there is none, `undefined` if memory does not know. */
  function relatedRow(relation: Relation, row: object): object | null | undefined {
    const related = reader.related(relation, row);
    if (isObject(related)) return related;
    const keys = relation.keys.map(({ own }) => reader.value(own, row));
    if (keys.includes(null)) return null;
    // A null beside a key means that the row was not joined, not that it does not exist.
    if (related !== null || keys.some((key) => key !== undefined)) return undefined;
    return reader.isComplete(relation, row) ? null : undefined;
  }

  function isLive(relation: Relation, row: object): boolean | undefined {
    const { deleteDate } = relation.target;
    return deleteDate ? reader.isNull(deleteDate, row) : true;
  }

  function readColumnPath<T>(
    path: ColumnPath,
    read: (column: Column, row: object) => T,
    row: object,
    outer?: Enclosing,
  ): T | null | undefined {
    let current: Enclosing | undefined = { row, outer };
    for (let up = 0; up < path.up; up++) current = current?.outer;
    let record: object | null | undefined = current?.row;
    for (const relation of path.hops) {
      if (!record) break;
      record = relatedRow(relation, record);
      const live = record ? isLive(relation, record) : true;
      if (!live) return live === false ? null : undefined;
    }
    return record ? read(path.column, record) : record;
  }

  function compileJunction(node: NodeOf<'and' | 'or'>): Predicate {
    const items = node.items.map(compile);
    const deciding = node.kind === 'or';
    return (row, outer) => {
      let answer: boolean | undefined = !deciding;
      for (let index = 0; index < items.length; index++) {
        const result = items[index](row, outer);
        if (result === deciding) return deciding;
        if (result === undefined) answer = undefined;
      }
      return answer;
    };
  }

  function compileExists({ relation, where }: NodeOf<'exists'>): Predicate {
    const test = compile(where);
    const matches = (related: unknown, enclosing: Enclosing): boolean | undefined => {
      if (!isObject(related)) return undefined;
      const live = isLive(relation, related);
      const result = live === false ? false : test(related, enclosing);
      return result && live;
    };
    if (!relation.many) {
      return (row, outer) => {
        const related = relatedRow(relation, row);
        return related === null ? false : matches(related, { row, outer });
      };
    }
    return (row, outer) => {
      const list = reader.related(relation, row);
      if (!Array.isArray(list)) return undefined;
      let answer = reader.isComplete(relation, row) ? false : undefined;
      for (const related of list) {
        const result = matches(related, { row, outer });
        if (result) return true;
        if (result === undefined) answer = undefined;
      }
      return answer;
    };
  }

  function compileColumns({ left, op, right }: NodeOf<'columns'>): Predicate {
    const type = commonType(left.column.type, right.column.type)!;
    const widen = type === 'decimal' ? castDecimal : type === 'float' ? castFloat : castText;
    const read = (path: ColumnPath, row: object, outer?: Enclosing): Value | null | undefined => {
      const cast = readColumnPath(path, reader.value, row, outer);
      return cast === undefined || cast === null || path.column.type === type ? cast : widen(cast);
    };
    return (row, outer) => {
      const [a, b] = [read(left, row, outer), read(right, row, outer)];
      if (a === null || b === null) return false;
      return a === undefined || b === undefined ? undefined : holds(type, a, op, b);
    };
  }

  function compileGeneral(node: Node): Predicate {
    switch (node.kind) {
      case 'const':
        return node.value ? always : never;
      case 'and':
      case 'or':
        return compileJunction(node);
      case 'not': {
        const item = compile(node.item);
        return (row, outer) => {
          const result = item(row, outer);
          return result === undefined ? undefined : !result;
        };
      }
      case 'null':
        return (row) => reader.isNull(node.column, row);
      case 'compare': {
        const { column, op, value } = node;
        return (row) => {
          const actual = reader.value(column, row);
          return actual === undefined
            ? undefined
            : actual !== null && holds(column.type, actual, op, value);
        };
      }
      case 'in': {
        const { column, values } = node;
        return (row) => {
          const actual = reader.value(column, row);
          return actual === undefined ? undefined : actual !== null && values.has(actual);
        };
      }
      case 'has':
        return (row) => reader.items(node.column, row)?.some((item) => node.values.has(item));
      case 'columns':
        return compileColumns(node);
      case 'exists':
        return compileExists(node);
      default:
        return undecidable;
    }
  }

  function compile(node: Node): Predicate {
    return reader.refine(node, compileGeneral(node));
  }

  return { compile, readColumnPath };
}
