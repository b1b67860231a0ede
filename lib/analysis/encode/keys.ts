import { types } from 'node:util';
import { referenceText } from '../../condition/print-condition.js';
import { pathText } from '../../condition/paths.js';
import type { Argument } from '../../condition/tree.js';
import { isPlainObject } from '../../support/objects.js';
import { identity } from '../condition-owner.js';
import { isTemporal } from '../../support/temporal.js';

const MAX_DEPTH = 8;

/** A text that two values share only if they hold the same data. `other` names what is not data. */
export function valueKey(value: unknown, other = identity, depth = 0): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (value === null || !['object', 'function'].includes(typeof value)) {
    return `${typeof value} ${String(value)}`;
  }
  if (types.isDate(value)) return `date ${value.getTime()}`;
  if (isTemporal(value)) return `temporal ${value.toJSON()}`;
  if (types.isRegExp(value)) return `pattern ${JSON.stringify(String(value))}`;
  if (types.isUint8Array(value)) return `bytes ${value.join()}`;
  if (depth >= MAX_DEPTH || !(Array.isArray(value) || isPlainObject(value))) {
    return other(value as object);
  }
  const entries = Object.entries(value).map(
    ([key, item]) => `${JSON.stringify(key)}:${valueKey(item, other, depth + 1)}`,
  );
  return Array.isArray(value) ? `[${entries.join()}]` : `{${entries.join()}}`;
}

export function argumentKey(argument: Argument): string {
  if (argument.kind === 'literal') return valueKey(argument.value);
  if (argument.kind === 'reference') return `(${referenceText(argument.reference)})`;
  return `<${argument.path.up} ${pathText(argument.path)}>`;
}
