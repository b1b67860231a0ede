import { formatPermission, type PermissionParts } from '../../permission/permission.js';
import { messageOf } from '../../support/errors.js';
import { isObject, textOf } from '../../support/objects.js';
import { Mistakes } from '../../testing/place.js';
import { readYaml, type Located } from '../../testing/yaml-values.js';
import {
  columnNamed,
  isSurelyOne,
  looksLikeOne,
  permissionsIn,
  type IsColumn,
  type Stored,
} from './stored.js';

function holdsColumn({ parts }: Located, isColumn: IsColumn): boolean {
  return [...parts].some(([key, part]) => isColumn(String(key)) || holdsColumn(part, isColumn));
}

interface Reading {
  readonly isColumn: IsColumn;
  /** Whether `--column` has ruled the other keys out. */
  readonly isNamed: boolean;
  readonly mistakes: Mistakes;
}

/** What a value under some other key holds that must not go unchecked. */
function straysIn({ value, parts, label: location }: Located): Stored[] {
  if (typeof value !== 'string') return [...parts.values()].flatMap(straysIn);
  return permissionsIn(value, true)
    .filter(isSurelyOne)
    .map((permission) => ({ location, permission }));
}

/** Every value is taken for a permission, unless some key says which are. */
function collect(node: Located, reading: Reading): Stored[] {
  const { isColumn, isNamed, mistakes } = reading;
  const { value, parts, label: location, spelling } = node;
  if (value === null) return [];
  if (!isObject(value)) return [{ location, permission: spelling ?? textOf(value) }];
  if (holdsColumn(node, isColumn)) {
    const isRow = [...parts.keys()].some((key) => isColumn(String(key)));
    return [...parts].flatMap(([key, part]) => {
      // A dump of a table has a list as the text that its cell holds.
      if (isColumn(String(key)) && typeof part.value === 'string') {
        const items = permissionsIn(part.value.trim(), /s$/i.test(String(key)));
        return items.map((permission) => ({ location: part.label, permission }));
      }
      // Bare strings may stand beside objects with notes, in one list or in the next role's.
      const isBare =
        typeof key === 'number' || Array.isArray(part.value) || looksLikeOne(part.value);
      const isWanted = isRow ? isColumn(String(key)) : isBare;
      if (isWanted || holdsColumn(part, isColumn)) return collect(part, reading);
      return isNamed ? [] : straysIn(part);
    });
  }
  if (!('resource' in value && 'action' in value)) {
    const all = [...parts.values()];
    // A row of a table of permissions, which has its id and perhaps a note beside the string.
    const own = 'id' in value ? all.filter((part) => looksLikeOne(part.value)) : [];
    const isKept = (part: Located): boolean =>
      own.length === 0 || own.includes(part) || isObject(part.value);
    return all.filter(isKept).flatMap((part) => collect(part, reading));
  }
  try {
    return [{ location, permission: formatPermission(value as unknown as PermissionParts) }];
  } catch (error) {
    mistakes.add(node, messageOf(error));
    return [];
  }
}

/** JSON Lines, as a JSON list that has each value on the line where it was. */
function asOneDocument(text: string): string {
  const lines = text.split('\n');
  const values = lines.filter((line) => line.trim() !== '');
  const isLines = values.length > 1 && values.every((line) => /^\s*[[{].*[\]}]\s*$/.test(line));
  return isLines ? `[${lines.map((line) => (line.trim() ? `${line},` : line)).join('\n')}]` : text;
}

/** Reads YAML, and JSON as the YAML that it is, for the sake of line numbers. */
export function readDocument(text: string, file: string, column: string | undefined): Stored[] {
  const [mistakes, isColumn] = [new Mistakes(), columnNamed(column)];
  const root = readYaml(asOneDocument(text), file, mistakes);
  if (column !== undefined && !holdsColumn(root, isColumn))
    mistakes.add(root, `there is no key "${column}". Correct --column.`);
  const stored = collect(root, { isColumn, isNamed: column !== undefined, mistakes });
  mistakes.throwIfAny();
  return stored;
}
