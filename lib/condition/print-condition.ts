import { inspect } from 'node:util';
import { pathText } from './paths.js';
import type { Column, Value } from './schema.js';
import type { Reference } from './syntax.js';
import type { Argument, ColumnPath, Node } from './tree.js';
import { isTemporal } from '../support/temporal.js';

const MAX_LISTED = 10;
const SYMBOLS = {
  eq: '=',
  lt: '<',
  lte: '<=',
  gt: '>',
  gte: '>=',
  in: 'in',
  startsWith: 'starts with',
  endsWith: 'ends with',
  contains: 'contains',
  has: 'has',
  hasSome: 'has some of',
};

export function literalText(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return String(value);
  if (isTemporal(value)) return value.toJSON();
  if (Array.isArray(value) && value.some(isTemporal))
    return `[ ${value.slice(0, MAX_LISTED).map(literalText).join(', ')}${value.length > MAX_LISTED ? ', …' : ''} ]`;
  return inspect(value, { depth: 1, breakLength: Infinity, maxArrayLength: MAX_LISTED });
}

function valueText(column: Column, value: Value): string {
  if (column.type === 'timestamp') return new Date(value as number).toISOString();
  return column.type === 'decimal' ? String(value) : literalText(value);
}

function listText(column: Column, values: ReadonlySet<Value>): string {
  const shown: string[] = [];
  for (const value of values) if (shown.push(valueText(column, value)) === MAX_LISTED) break;
  const more = values.size > shown.length ? `, … ${values.size - shown.length} more` : '';
  return `[${shown.join(', ')}${more}]`;
}

export function referenceText({ source, path }: Reference): string {
  return path ? `${source}.${path}` : source;
}

function columnText(path: ColumnPath): string {
  return path.outer ? `outer.${pathText(path)}` : pathText(path);
}

function argumentText(argument: Argument): string {
  if (argument.kind === 'column') return columnText(argument.path);
  return argument.kind === 'literal'
    ? literalText(argument.value)
    : referenceText(argument.reference);
}

function negationText(item: Node): string {
  if (item.kind === 'null') return `${item.column.path} is not null`;
  if (item.kind === 'in') return `${item.column.path} not in ${listText(item.column, item.values)}`;
  if (item.kind === 'compare' && item.op === 'eq') {
    return `${item.column.path} != ${valueText(item.column, item.value)}`;
  }
  return `not (${printCondition(item)})`;
}

/** A tree as one line for people to read. */
export function printCondition(node: Node): string {
  switch (node.kind) {
    case 'const':
      return String(node.value);
    case 'and':
    case 'or':
      return node.items
        .map((item) => ('items' in item ? `(${printCondition(item)})` : printCondition(item)))
        .join(` ${node.kind} `);
    case 'not':
      return negationText(node.item);
    case 'null':
      return `${node.column.path} is null`;
    case 'compare':
      return `${node.column.path} ${SYMBOLS[node.op]} ${valueText(node.column, node.value)}`;
    case 'in':
      return `${node.column.path} in ${listText(node.column, node.values)}`;
    case 'has': {
      const { path, list } = node.column;
      return node.values.size === 1
        ? `${path} has ${valueText(list!.item, [...node.values][0])}`
        : `${path} has some of ${listText(list!.item, node.values)}`;
    }
    case 'match':
      return `${node.column.path} ${SYMBOLS[node.op]} ${referenceText(node.reference)}`;
    case 'test':
      if (node.op === 'null') return `${referenceText(node.subject)} is null`;
      return `${referenceText(node.subject)} ${SYMBOLS[node.op]} ${argumentText(node.operand)}`;
    case 'columns':
      return `${columnText(node.left)} ${SYMBOLS[node.op]} ${columnText(node.right)}`;
    case 'exists': {
      const subject = `${node.relation.many ? 'some ' : ''}${node.relation.path}`;
      return node.where.kind === 'const'
        ? `${subject} exists`
        : `${subject} where (${printCondition(node.where)})`;
    }
    case 'sql':
      return `sql(${node.text.reduce((text, part, index) => text + argumentText(node.args[index - 1]) + part)})`;
    case 'predicate':
      return `${node.rule.name}(${node.args.map(argumentText).join(', ')})`;
    case 'unknown':
      return `unknown (${node.reason})`;
    case 'strict':
      return `strictly (${printCondition(node.item)})`;
    case 'before':
      return `before the change (${printCondition(node.item)})`;
    case 'fact':
      return node.fact.describe();
  }
}
