import type { EntityMetadata, QueryRunner } from 'typeorm';
import type { Change } from '../../access/write/change.js';
import type { Registry } from '../../resource/registry.js';
import { hasSubscribers } from '../grant.subscriber.js';
import { broadcast, type Builder, type InsertBuilder } from '../internals.js';
import type { Acting, Protection } from '../protection.js';
import type { Execution } from '../statement/execution.js';

/** The writes that a statement carries in its common table expressions. */
export interface SideWrites {
  /** Judges them, for the statement that sends them. */
  attach(builder: Builder, execution: Execution): Promise<void>;
  /** For a check that would have to send them a second time. */
  refuse(): never;
}

/** Where a write runs, and for whom. The system has no `acting`, but its writes still store no mask. */
export interface Writer {
  readonly protection: Protection;
  readonly runner: QueryRunner;
  readonly acting: Acting | undefined;
  readonly sideWrites?: SideWrites;
  /** Set for a write inside another statement, whose check can ask the database nothing. */
  readonly isNested?: boolean;
  /** The rows that the same save inserts, which a foreign key may reference without `read`. */
  readonly createdRows?: readonly Change[];
}

export interface ActingWriter extends Writer {
  readonly acting: Acting;
}

export function isActing(writer: Writer): writer is ActingWriter {
  return writer.acting !== undefined;
}

export function registryOf({
  protection,
  acting,
}: Pick<Writer, 'protection' | 'acting'>): Registry {
  return acting?.caller.registry ?? protection.registry;
}

const EVENTS: Readonly<Record<string, string>> = {
  insert: 'Insert',
  update: 'Update',
  delete: 'Remove',
  'soft-delete': 'SoftRemove',
  restore: 'Recover',
};

/** Tells listeners of a builder's write, as its `execute()` would; `undefined` if none would hear. */
export function notifierOf(
  { protection, runner }: Writer,
  builder: Builder,
): ((when: 'Before' | 'After') => Promise<unknown>) | undefined {
  const { callListeners, mainAlias, queryType, valuesSet } = builder.expressionMap;
  const { metadata } = mainAlias!;
  if (!callListeners || !hasListeners(protection, metadata)) return undefined;
  const told = queryType === 'insert' ? (builder as InsertBuilder).getValueSets() : [valuesSet];
  return (when) =>
    Promise.all(
      told.map((values) => broadcast(runner, when + EVENTS[queryType], metadata, values)),
    );
}

export function hasListeners({ dataSource }: Protection, { listeners }: EntityMetadata): boolean {
  return hasSubscribers(dataSource) || listeners.some(({ type }) => type !== 'after-load');
}
