import { inspect } from 'node:util';
import { GrantError } from '../support/errors.js';
import { checkPermissionCount, MAX_PERMISSION_LENGTH } from '../support/limits.js';
import { isObject, markHandled, textOf } from '../support/objects.js';
import { checkLength, formatPermission, type PermissionParts } from './permission.js';

/** A permission with notes that `explain` and admin screens show. */
export interface DescribedPermission {
  /** The permission itself. */
  readonly permission: string | PermissionParts;
  /** What it is for. */
  readonly description?: string;
  /** Where it came from, such as a role or a share. */
  readonly source?: string;
  /** Anything else worth keeping with it. */
  readonly metadata?: unknown;
}

/** An object of the app's own, such as a share row, that stands for a permission. */
export interface Permissionable {
  /** The permission that this object gives. */
  toPermission(): string | PermissionParts | DescribedPermission;
}

/** Any form in which a `PermissionResolver` may give a permission. */
export type PermissionInput = string | PermissionParts | DescribedPermission | Permissionable;

/** One permission that an actor holds. */
export interface HeldPermission extends DescribedPermission {
  /** The permission as a string. */
  readonly permission: string;
}

/** What a resolver returned, in one form. */
export interface PermissionList {
  readonly texts: readonly string[];
  /** By position in `texts`, for those that came with notes. */
  readonly notes?: ReadonlyMap<number, HeldPermission>;
}

function partsText(parts: PermissionParts): string {
  try {
    return formatPermission(parts);
  } catch (error) {
    if ((error as GrantError).code !== 'GRANT_INVALID_PERMISSION') throw error;
    // Malformed parts are treated like a malformed string: an allow is void, a deny reaches wide.
    return `${parts.deny ? '!' : ''}${textOf(parts.resource).replace(/:.*/s, '')}::${textOf(parts.action)}:`;
  }
}

function normalize(input: unknown, depth = 0): HeldPermission {
  if (typeof input === 'string') return { permission: input };
  if (isObject(input) && depth < 3) {
    if (typeof input.toPermission === 'function') {
      return normalize(markHandled((input as unknown as Permissionable).toPermission()), depth + 1);
    }
    if ('permission' in input) {
      const { permission, description, source, metadata } = input as unknown as DescribedPermission;
      const notes = Object.entries({ description, source, metadata });
      const given = Object.fromEntries(notes.filter(([, value]) => value !== undefined));
      return { ...normalize(permission, depth + 1), ...given };
    }
    if ('resource' in input) return { permission: partsText(input as unknown as PermissionParts) };
  }
  // It might have been meant as a deny, so it cannot be skipped.
  throw new GrantError(
    'GRANT_INVALID_PERMISSION',
    `The permission resolver returned ${inspect(input, { depth: 0 })} in its list. Give a string, { permission }, a parsed permission or an object with toPermission().`,
  );
}

function holdsOnlyTexts(list: readonly unknown[]): list is string[] {
  checkPermissionCount(list.length);
  for (let index = 0; index < list.length; index++) {
    const input = list[index];
    if (typeof input !== 'string' || input.length > MAX_PERMISSION_LENGTH) return false;
  }
  return true;
}

export function readPermissionList(result: unknown, isCeiling = false): PermissionList {
  if (!isObject(result) || !(Symbol.iterator in result)) {
    throw new GrantError(
      'GRANT_INVALID_PERMISSION',
      `The permission resolver${isCeiling ? "'s ceiling()" : ''} returned ${result === null ? 'null' : typeof result} instead of a list. Return [] for no permissions${isCeiling ? ', or undefined for no ceiling' : ''}.`,
    );
  }
  if (Array.isArray(result) && holdsOnlyTexts(result)) return { texts: result.slice() };
  const texts: string[] = [];
  let notes: Map<number, HeldPermission> | undefined;
  // A list of promises is invalid, and its first item throws.
  if (Array.isArray(result)) result.forEach(markHandled);
  for (const input of result as Iterable<unknown>) {
    checkPermissionCount(texts.length + 1);
    let text = input as string;
    if (typeof input !== 'string') {
      const held = normalize(input);
      (notes ??= new Map()).set(texts.length, held);
      text = held.permission;
    }
    checkLength(text);
    texts.push(text);
  }
  return { texts, notes };
}
