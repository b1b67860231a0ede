import { keyOf, type Key } from '../../access/decision/row-store.js';
import type { Table } from '../../condition/schema.js';
import { isObject } from '../../support/objects.js';
import type { Subject } from '../internals.js';

export function isSubject(value: unknown): value is Subject {
  return isObject(value) && value['@instanceof'] === Symbol.for('Subject');
}

export function isDeleted({ mustBeRemoved, mustBeSoftRemoved, mustBeRecovered }: Subject): boolean {
  return Boolean(mustBeRemoved || mustBeSoftRemoved || mustBeRecovered);
}

export function isWritten(subject: Subject): boolean {
  return Boolean(subject.mustBeInserted || subject.mustBeUpdated) || isDeleted(subject);
}

export function keyOfSubject({
  table,
  subject,
}: {
  table: Table;
  subject: Subject;
}): Key | undefined {
  return subject.identifier && keyOf(table.primary, subject.identifier);
}
