import { inspect } from 'node:util';
import { isPlainObject, textOf, type Bag } from '../support/objects.js';
import type { Problems } from '../support/problems.js';
import { suggest } from '../support/suggest.js';
import { casterFor, inferType } from './cast.js';
import {
  commonType,
  isListTest,
  isTextSearch,
  supports,
  takesList,
  type Comparison,
  type ListTest,
  type Operator,
} from './compare.js';
import { referenceText } from './print-condition.js';
import { castOperand } from './operand-value.js';
import { resolvePath } from './paths.js';
import { sameColumn, type Column, type Relation, type Table, type Value } from './schema.js';
import { isReference, syntaxOf, type Reference } from './syntax.js';
import { doubtAbout, doubtAboutPair, nullStandIn } from './transformer.js';
import {
  all,
  along,
  among,
  any,
  equals,
  hasSome,
  not,
  or,
  unknown,
  type Argument,
  type ColumnPath,
  type Node,
} from './tree.js';
import { normalizeTemporal } from '../support/temporal.js';

const OPERATORS = [
  ...['eq', 'ne', 'in', 'notIn', 'lt', 'lte', 'gt', 'gte'],
  ...['startsWith', 'endsWith', 'contains', 'has', 'hasSome'],
];
const NEGATIONS: Readonly<Record<string, 'eq' | 'in'>> = { ne: 'eq', notIn: 'in' };

type Apply = (op: Operator, operand: unknown) => Node;

/** Builds the right-hand side of a condition: operators, literals and references. */
export class Operands {
  constructor(
    private readonly tables: readonly Table[],
    private readonly problems: Problems,
    /** The relation whose filter this is. */
    private readonly entrance?: Relation,
  ) {}

  static isOperatorObject(value: Bag): boolean {
    const keys = Object.keys(value);
    return keys.length > 0 && keys.every((key) => OPERATORS.includes(key));
  }

  static mentionsField(test: unknown): boolean {
    const operands = isPlainObject(test) && !isReference(test) ? Object.values(test) : [test];
    return operands.flat().some((operand) => isReference(operand) && operand.source === 'field');
  }

  fail(problem: string): Node {
    this.problems.add(problem);
    return unknown(problem);
  }

  private doubt(reason: string): Node {
    this.problems.warn(`${reason} The comparison is unknown: it never allows and always denies.`);
    return unknown(reason);
  }

  columnTest(column: Column, test: unknown): Node {
    return this.operators(column.path, test, (op, operand) => {
      if (operand === null && op === 'eq') {
        const standIn = nullStandIn(column);
        const isNull = equals(column, null);
        return standIn === undefined ? isNull : or(isNull, equals(column, standIn));
      }
      if (isListTest(op)) return this.listTest(column, op, operand);
      if (column.list) {
        return this.fail(
          `${op} does not apply to "${column.path}", which can only be tested for null, or for its items by has and hasSome. Use sql\`…\` or definePredicate for more.`,
        );
      }
      if (!supports(column.type, op)) {
        return this.fail(
          column.type === 'opaque'
            ? `"${column.path}" has a type that can only be tested for null. Use sql\`…\` or definePredicate for it.`
            : `${op} does not apply to "${column.path}", which is of type ${column.type}.`,
        );
      }
      const doubt = doubtAbout(column, op);
      if (doubt) return this.doubt(doubt);
      if (isReference(operand)) return this.againstReference(column, op, operand);
      if (op === 'in') return this.list(column, operand as unknown[]);
      const value = this.literal(column, op, operand);
      return value === undefined
        ? unknown('an invalid value')
        : { kind: 'compare', column, op, value };
    });
  }

  referenceTest(subject: Reference, test: unknown): Node {
    if (!isReference(subject))
      return this.fail("is() takes a reference first, such as actor('id').");
    if (subject.source === 'field') {
      const path = this.path(subject);
      if (!path) return unknown('an invalid path');
      if (path.up > 0) return this.fail(`test "${subject.path}" outside the relation filter.`);
      return along(path.hops, this.columnTest(path.column, test));
    }
    if (!this.isComplete(subject)) return unknown('an invalid reference');
    const apply: Apply = (op, operand) => {
      if (Operands.mentionsField(operand)) {
        return this.fail('is() cannot compare with field(). Put the column first: { column: … }.');
      }
      if (Array.isArray(operand) && takesList(op) && operand.some(isReference)) {
        return any(operand.map((item) => apply(op === 'in' ? 'eq' : 'has', item)));
      }
      const tested = operand === null && op === 'eq' ? 'null' : op;
      const literals =
        tested === 'null' || isReference(operand)
          ? []
          : takesList(op)
            ? Array.from(operand as unknown[])
            : [operand];
      const stray = literals.findIndex(
        (literal) => !isComparable(normalizeTemporal(literal), isListTest(op) ? 'eq' : op),
      );
      if (stray >= 0) {
        return this.fail(
          `is() cannot test ${referenceText(subject)} by ${op} with ${inspect(literals[stray], { depth: 0 })}. Give a text, a number, a boolean, a date or a reference.`,
        );
      }
      return this.withArguments([operand], ([argument]) => ({
        kind: 'test',
        subject,
        op: tested,
        operand: argument,
      }));
    };
    return this.operators(referenceText(subject), test, apply);
  }

  withArguments(values: readonly unknown[], make: (args: Argument[]) => Node): Node {
    const args: Argument[] = [];
    for (const value of values) {
      if (value === undefined || (syntaxOf(value) !== undefined && !isReference(value))) {
        return this.fail(
          'an argument must be a value or a reference, not undefined or a condition.',
        );
      }
      if (!isReference(value)) args.push({ kind: 'literal', value });
      else if (value.source === 'field') {
        const path = this.path(value);
        if (!path) return unknown('an invalid path');
        args.push({ kind: 'column', path });
      } else if (this.isComplete(value)) args.push({ kind: 'reference', reference: value });
      else return unknown('an invalid reference');
    }
    return make(args);
  }

  private operators(name: string, test: unknown, apply: Apply): Node {
    if (Array.isArray(test)) return this.fail(`"${name}" is given a list. Write { in: […] }.`);
    if (test === undefined) return this.fail(`"${name}" is compared with undefined.`);
    if (!isPlainObject(test) || isReference(test)) return apply('eq', test);
    const keys = Object.keys(test);
    if (keys.length === 0) return this.fail(`"${name}" is given no operator or value.`);
    return all(
      keys.map((key) => {
        if (!OPERATORS.includes(key)) {
          return this.fail(`unknown operator "${key}" on "${name}".${suggest(key, OPERATORS)}`);
        }
        const op = NEGATIONS[key] ?? (key as Operator);
        const operand = test[key];
        if (takesList(op) && !Array.isArray(operand) && !isReference(operand)) {
          return this.fail(`${key} on "${name}" takes a list or a reference.`);
        }
        return key in NEGATIONS ? not(apply(op, operand)) : apply(op, operand);
      }),
    );
  }

  private listTest(column: Column, op: ListTest, operand: unknown): Node {
    const item = column.list?.item;
    if (!item) {
      const hint = supports(column.type, 'contains') ? ' To search text, write contains.' : '';
      return this.fail(
        `${op} does not apply to "${column.path}", which is not an array of plain values, a simple-array or JSON.${hint}`,
      );
    }
    if (op === 'has' && Array.isArray(operand))
      return this.fail(`has on "${column.path}" takes one item. Write { hasSome: […] }.`);
    const doubt = doubtAbout(item, 'eq');
    if (doubt) return this.doubt(doubt);
    const against = (reference: Reference, by: ListTest): Node => {
      if (reference.source === 'field')
        return this.fail(`${op} on "${column.path}" cannot take a column. Use sql\`…\` for that.`);
      return this.isComplete(reference)
        ? { kind: 'match', column, op: by, reference }
        : unknown('an invalid reference');
    };
    if (isReference(operand)) return against(operand, op);
    const asked = op === 'has' ? [operand] : Array.from(operand as unknown[]);
    const values = asked
      .filter((one) => !isReference(one))
      .map((one) => this.literal(item, 'eq', one));
    if (values.includes(undefined)) return unknown('an invalid value');
    return any([
      hasSome(column, new Set(values as Value[])),
      ...asked.filter(isReference).map((reference) => against(reference, 'has')),
    ]);
  }

  private list(column: Column, items: readonly unknown[]): Node {
    const values = new Set<Value>();
    const others: Node[] = [];
    for (const item of items) {
      const value = isReference(item) ? undefined : this.literal(column, 'in', item);
      if (value !== undefined) values.add(value);
      else if (isReference(item)) others.push(this.againstReference(column, 'eq', item));
      else if (others.at(-1)?.kind !== 'unknown') others.push(unknown('an invalid value'));
    }
    return any([among(column, values), ...others]);
  }

  private literal(column: Column, op: Comparison | 'in', operand: unknown): Value | undefined {
    const value = castOperand(column, op, operand);
    if (value !== undefined) return value;
    const hint =
      operand === null
        ? ` To include NULL, write OR: [{ ${column.path}: null }, …].`
        : suggest(textOf(operand), column.enumValues ?? []);
    this.problems.add(
      `${inspect(operand, { depth: 0 })} is not a value of "${column.path}", which is of type ${column.type}.${hint}`,
    );
    return undefined;
  }

  private againstReference(column: Column, op: Comparison | 'in', reference: Reference): Node {
    if (reference.source !== 'field') {
      return this.isComplete(reference)
        ? { kind: 'match', column, op, reference }
        : unknown('an invalid reference');
    }
    const right = this.path(reference);
    if (!right) return unknown('an invalid path');
    const { up, hops } = right;
    const isThisRow = up <= 1 && hops.length === up && (up === 0 || hops[0] === this.entrance);
    if (isThisRow && sameColumn(column, right.column)) {
      const problem = `${reference.outer ? 'outer' : 'field'}('${reference.path}') is ${column.table.name}.${column.path} here, so that column is compared with itself.`;
      if (this.tables.length === 1) this.problems.warn(`${problem} Name another column.`);
      else if (reference.outer) return this.fail(`${problem} Name another column.`);
      else {
        return this.fail(
          `${problem} For a column of the rule's own row, write outer('${reference.path}'). To compare it with a column of ${this.tables[1].name}, give field() a path along a to-one relation: { ${column.path}: field('<relation>.${column.path}') }, written on the entity that has that relation.`,
        );
      }
    }
    const compared = compareColumns({ up: 0, hops: [], column }, op, right);
    if (typeof compared === 'string') return this.fail(compared);
    return compared.kind === 'unknown' ? this.doubt(compared.reason) : compared;
  }

  private isComplete(reference: Reference): boolean {
    const { source, segments } = reference;
    const optional = source === 'tenant' || source === 'now';
    const isGiven = segments.length > 0 || (optional && reference.path === '');
    if (isGiven && !segments.includes('')) return true;
    this.problems.add(`${source}() needs a path, such as ${source}('id').`);
    return false;
  }

  /** As in SQL, a name belongs to the nearest filter whose table has it. */
  private path(reference: Reference): ColumnPath | undefined {
    if (reference.outer) return this.outerPath(reference);
    const attempts = this.tables.map((table) => resolvePath(table, reference.path));
    const up = attempts.findIndex((attempt) => typeof attempt !== 'string');
    if (up >= 0) return { ...(attempts[up] as ColumnPath), up };
    this.problems.add(`field ${attempts[0] as string}`);
    return undefined;
  }

  private outerPath(reference: Reference): ColumnPath | undefined {
    const up = this.tables.length - 1;
    const path = resolvePath(this.tables[up], reference.path);
    if (typeof path === 'string') this.problems.add(`outer ${path}`);
    else if (up > 0) return { ...path, up, outer: true };
    else {
      this.problems.add(
        `outer('${reference.path}') belongs inside a relation filter. Here, write field('${reference.path}').`,
      );
    }
    return undefined;
  }
}

/** Whether `is()` could ever decide anything by this literal. */
function isComparable(literal: unknown, op: Comparison | 'in'): boolean {
  const type =
    typeof literal === 'string' || isTextSearch(op) ? 'text' : inferType(literal, literal);
  return supports(type, op) && casterFor(type)(literal) !== undefined;
}

/** Column against column, or a sentence that says why those two cannot be compared. */
export function compareColumns(left: ColumnPath, op: Operator, right: ColumnPath): Node | string {
  const type = commonType(left.column.type, right.column.type);
  if (op !== 'in' && !isListTest(op) && type && supports(type, op)) {
    const doubt = doubtAboutPair(left.column, op, right.column);
    return doubt ? unknown(doubt) : { kind: 'columns', left, op, right };
  }
  return `"${left.column.path}" (${left.column.type}) cannot be compared with "${right.column.path}" (${right.column.type}) by ${op}.`;
}
