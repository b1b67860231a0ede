import type { QueryRunner } from 'typeorm';
import { currentFrame, runInFrame } from '../../access/decision/context.js';
import { AS_SYSTEM, countOf } from '../../access/report-mode.js';
import { forgetReported } from '../../access/report-response.js';
import type { Column } from '../../condition/schema.js';
import { privateSlot } from '../../support/private-slot.js';
import type { Executor, Patch, Persister, StoredLoader, Subject } from '../internals.js';
import { Protection } from '../protection.js';
import { unseenRelated, type Related } from '../save/stored-relations.js';
import { SubjectChanges, type Arrival, type SubjectChange } from '../save/subject-changes.js';
import { listOpenDefaults } from '../save/subject-defaults.js';
import { listCreatedRows, rowAt } from '../save/subject-links.js';
import { isDeleted, isSubject, keyOfSubject } from '../save/subjects.js';
import { ignoreSnapshot } from '../connection/snapshot.js';
import { sidesOf } from '../sql/related-rows.js';
import { withRunner } from '../connection/transaction.js';
import { assign } from '../write/assignments.js';
import type { Written } from '../write/checker.js';
import type { ActingWriter } from '../write/writer.js';
import { foresee, hasSayIn, review, type Intended } from './foresee.js';
import { cameByLoad } from './loaded-values.js';
import { Rehearsal, type WatchedFrame } from './rehearsal.js';
import { checkMappedLinks } from './writes.js';

const beforeStatements = privateSlot<Executor, () => Promise<unknown>>();

/** An entity before any listener has run. */
function arrivalOf({ protection, acting }: ActingWriter, subject: Subject): Arrival {
  const { entity, databaseEntity: stored, metadata, changeMaps } = subject;
  const table = protection.tableOf(metadata, acting);
  const values = [...table.columns.values()].map(
    (column) => [column, column.read(entity!)] as const,
  );
  const given = new Map(values.filter(([, value]) => value !== undefined));
  const related = new Map(changeMaps.map(({ relation, value }) => [relation, value]));
  const isLoaded = (column: Column): boolean =>
    stored !== undefined &&
    given.has(column) &&
    cameByLoad(acting.caller, table, entity!, column) &&
    column.isSameValue(column.read(stored), given.get(column));
  return {
    given,
    defaults: [],
    recognized: new Map(),
    doubtful: new Set(),
    sourceOf: (column) => (isLoaded(column) ? 'loaded' : 'caller'),
    wasGiven: (relation, value) => related.get(relation) === value,
  };
}

/** A change as enforcement would see it, with the defaults that it would fill in. */
function intendedBy(writer: ActingWriter, each: SubjectChange): Intended {
  const { table, change, subject } = each;
  if (change.type !== 'create')
    return { table, change, key: keyOfSubject(each), mayBeMissing: !subject.entity };
  const filled = listOpenDefaults(writer, table, subject).map(({ column, value, by }) =>
    assign(writer, column, value, by),
  );
  const others = change.assignments.filter(
    ({ column }) => !filled.some((one) => one.column === column),
  );
  return { table, change: { ...change, assignments: [...others, ...filled] } };
}

/** Whether a subject is TypeORM's own, made to unlink one of these rows. */
function unlinks(each: Subject, { subject, metadata, rows }: Related): boolean {
  if (each.parentSubject !== subject || each.entity) return false;
  const { junctionEntityMetadata: junction, inverseEntityMetadata: target } = metadata;
  if (each.metadata !== (junction ?? target) || !each.identifier) return false;
  const unlinked = junction ? rowAt(each, sidesOf(metadata)[1]) : each.identifier;
  return rows.some((row) => target.compareEntities(row, unlinked as object));
}

/** The subjects that enforcement would have too: it leaves the links to hidden rows as they are. */
async function withoutSpared(
  rehearsal: Rehearsal,
  writer: ActingWriter,
  subjects: readonly Subject[],
): Promise<Subject[]> {
  const unseen = await unseenRelated(
    writer,
    subjects.filter((subject) => !isDeleted(subject)),
  );
  for (const { subject, metadata, rows } of unseen) {
    rehearsal.note({
      kind: 'write',
      decision: 'filter',
      resource: rehearsal.resourceOf(metadata.inverseEntityMetadata)?.name,
      action: 'read',
      rows: rows.length,
      reason: `This save would leave ${countOf(rows.length, 'hidden row')} in ${subject.metadata.name}.${metadata.propertyPath}.`,
      fix: `If it must replace the whole list, ${AS_SYSTEM}.`,
    });
  }
  return subjects.filter((each) => !unseen.some((related) => unlinks(each, related)));
}

/** The row that a junction's subject inserts. A key that is not generated yet is an SQL expression. */
function getInsertedLink({ changeMaps }: Subject): object {
  const row = {};
  for (const { column, value } of changeMaps) {
    const end = (isSubject(value) ? value.entity : value) as object;
    column!.setEntityValue(row, column!.referencedColumn!.getEntityValue(end) ?? (() => 'NULL'));
  }
  return row;
}

/** Checks the links of a save against the rules of the entities that map their junctions. */
async function checkJunctionSubjects(
  rehearsal: Rehearsal,
  writer: ActingWriter,
  subjects: readonly Subject[],
): Promise<Written[]> {
  const links = subjects.filter(({ metadata }) => writer.protection.getJunctionEntity(metadata));
  const written: Written[] = [];
  for (const [junction, group] of Map.groupBy(links, ({ metadata }) => metadata)) {
    const added = group.filter(({ mustBeRemoved }) => !mustBeRemoved).map(getInsertedLink);
    const removed = group.flatMap(({ mustBeRemoved, identifier }) =>
      mustBeRemoved ? identifier! : [],
    );
    const creator = { ...writer, createdRows: listCreatedRows(writer, subjects) };
    written.push(...(await checkMappedLinks(rehearsal, creator, junction, added, false)));
    await checkMappedLinks(rehearsal, writer, junction, removed, 'all');
  }
  return written;
}

/** Takes in a chunk before any listener has run. Gives its first check, which gives the second. */
function checksOf(
  rehearsal: Rehearsal,
  runner: QueryRunner,
  subjects: readonly Subject[],
): (() => Promise<() => Promise<void>>) | undefined {
  if (!rehearsal.acting) {
    const [resource] = subjects.flatMap(({ metadata }) => rehearsal.resourceOf(metadata) ?? []);
    return resource && void rehearsal.noteNoCaller('write', resource);
  }
  const writer = rehearsal.writerOn(runner);
  const arrivals = new Map(
    subjects.filter(({ entity }) => entity).map((it) => [it, arrivalOf(writer, it)]),
  );
  return async () => {
    const kept = await withoutSpared(rehearsal, writer, subjects);
    const changes = new SubjectChanges(writer, kept, arrivals).list();
    const rows = await foresee(
      writer,
      changes.map((each) => intendedBy(writer, each)),
    );
    const links = await checkJunctionSubjects(rehearsal, writer, kept);
    return () =>
      review(writer, [
        ...rows.map((row, index) => ({ ...row, key: keyOfSubject(changes[index]) })),
        ...links,
      ]);
  };
}

function concerns(rehearsal: Rehearsal, subjects: readonly Subject[]): boolean {
  return subjects.some(({ metadata }) => hasSayIn(rehearsal, metadata));
}

/** Remembers the app's call, which is off the stack by the time that TypeORM writes. */
export function persist(this: Persister, original: () => Promise<void>): Promise<void> {
  const rehearsal = Rehearsal.of(this);
  if (!rehearsal) return original.call(this);
  const { queryRunner: given } = this;
  const idle = new Set<readonly Subject[]>();
  const frame = { ...rehearsal.watching(), endsWithSave: !given?.isTransactionActive, idle };
  return rehearsal.around(frame, async () => {
    await original.call(this);
    // The root of a save is checked even if nothing changed.
    for (const subjects of [...idle].filter((chunk) => concerns(rehearsal, chunk)))
      await rehearsal.attempt(() =>
        withRunner(rehearsal.protection, given, async (runner) =>
          checksOf(rehearsal, runner, subjects)?.(),
        ),
      );
  });
}

export const load: Patch<StoredLoader, 'load'> = function (original, mode) {
  const { idle, system }: WatchedFrame = currentFrame();
  if (!system) idle?.add(this.subjects);
  return original.call(this, mode);
};

export const executeChunk: Patch<Executor, 'execute'> = function (original) {
  const { queryRunner, allSubjects: subjects } = this;
  (currentFrame() as WatchedFrame).idle?.delete(subjects);
  if (!Protection.of(queryRunner)?.rehearsal) return original.call(this);
  forgetReported(subjects.flatMap(({ entity }) => entity ?? []));
  const rehearsal = Rehearsal.of(queryRunner);
  if (!rehearsal || !concerns(rehearsal, subjects)) return original.call(this);
  return rehearsal.around({ ...rehearsal.outer, idle: undefined }, async () => {
    const check = await rehearsal.attempt(() => checksOf(rehearsal, queryRunner, subjects));
    if (!rehearsal.acting) return original.call(this);
    let finish: (() => Promise<void>) | undefined;
    if (check) beforeStatements.set(this, async () => (finish = await rehearsal.attempt(check)));
    await original.call(this);
    if (rehearsal.outer.endsWithSave) ignoreSnapshot(queryRunner);
    if (finish) await rehearsal.attempt(finish);
  });
};

/** For the steps of a save whose statements are TypeORM's own. The first comes once listeners have run. */
export function ownStatements<Host extends Pick<Executor, 'queryRunner'>, Args extends unknown[]>(
  this: Host,
  original: (...args: Args) => Promise<void>,
  ...args: Args
): Promise<void> {
  if (!Protection.of(this.queryRunner)?.rehearsal) return original.apply(this, args);
  const frame: WatchedFrame = { ...currentFrame(), within: 'write' };
  return runInFrame(frame, () => original.apply(this, args));
}

export const firstStatements: Patch<Executor, 'executeInsertOperations'> = function (original) {
  const check = beforeStatements.get(this);
  return check ? check().then(() => original.call(this)) : original.call(this);
};
