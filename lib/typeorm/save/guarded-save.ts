import { runAsSystem, runWith } from '../../access/decision/context.js';
import { groupBy } from '../../support/objects.js';
import { appSubscribers } from '../grant.subscriber.js';
import type { Executor, PersistMode, StoredLoader, Subject } from '../internals.js';
import type { Protection } from '../protection.js';
import { refuseUnchecked } from '../raw-guard.js';
import { retrying } from '../connection/transaction.js';
import { hasListeners, isActing, type ActingWriter, type Writer } from '../write/writer.js';
import { takeBack } from '../write/fill-defaults.js';
import { scrubError } from '../write/checked-execution.js';
import {
  prepareChanges,
  prepareSubjects,
  wantsOriginal,
  withLockedOriginals,
} from './preparation.js';
import { SaveCheck } from './save-check.js';
import { SavedEntity } from './saved-entity.js';
import { showsAll, visibilitiesOfSaved } from './saved-visibility.js';
import { comparedRelations, spareUnseenRelations } from './stored-relations.js';
import { loadByCompletedKeys } from './subject-defaults.js';
import { SubjectChanges, type SubjectChange } from './subject-changes.js';

/** The transaction around one call of `save`, which may span several chunks. */
export interface SaveScope {
  /** Makes sure that all that follows can be undone, with a savepoint if TypeORM starts no transaction. */
  makeAtomic(): Promise<void>;
  /** Begins the transaction again after a deadlock, if it is the save's own. Nothing may have been written. */
  restart(): Promise<boolean>;
  readonly saves: GuardedSave[];
}

/** A subscriber, unlike an entity's own listener, is handed the transaction. */
function mayHaveWritten({ dataSource }: Protection): boolean {
  const hooks = [
    'afterTransactionStart',
    'beforeInsert',
    'beforeUpdate',
    'beforeRemove',
    'beforeSoftRemove',
    'beforeRecover',
  ];
  return appSubscribers(dataSource).some((subscriber) => hooks.some((hook) => hook in subscriber));
}

/** One chunk of a `save`, `remove`, `softRemove` or `recover` that touches protected rows. */
export class GuardedSave {
  private readonly entities = new Map<Subject, SavedEntity>();
  private changes: readonly SubjectChange[] = [];
  private check?: SaveCheck;
  private isVerified = false;

  private constructor(
    private readonly writer: Writer,
    private readonly subjects: readonly Subject[],
  ) {}

  /** Takes the place of TypeORM's load of the stored rows. Gives nothing if no protected row is involved. */
  static async load(
    protection: Protection,
    loader: StoredLoader,
    mode: PersistMode,
    load: () => Promise<void>,
  ): Promise<GuardedSave | undefined> {
    const { subjects, queryRunner: runner } = loader;
    const unlinks = ({ metadata }: Subject): boolean =>
      mode === 'remove' &&
      metadata.manyToManyRelations.some(({ junctionEntityMetadata }) =>
        protection.guardsLinks(junctionEntityMetadata),
      );
    const touched = subjects.find(
      (subject) =>
        protection.guards(subject.metadata) ||
        unlinks(subject) ||
        comparedRelations(protection, subject).length > 0,
    );
    if (!touched) return load().then(() => undefined);
    const writer: Writer = { protection, runner, acting: protection.acting(touched.metadata) };
    if (protection.resolvesScopes && isActing(writer))
      await prepareSubjects(writer, subjects, mode);
    // Filtered, this load would turn the save of a hidden row into an INSERT.
    const loadAll = (): Promise<void> => runAsSystem(load);
    const keyDefaults =
      mode === 'save' && isActing(writer)
        ? await loadByCompletedKeys(writer, subjects, loadAll)
        : await loadAll().then(() => undefined);
    const save = new GuardedSave(writer, subjects);
    if (
      mode !== 'remove' &&
      subjects.some((subject) => comparedRelations(protection, subject).length > 0)
    )
      await spareUnseenRelations(writer, subjects);
    for (const subject of subjects.filter(
      ({ metadata, entity }) => entity && protection.guards(metadata),
    )) {
      const saved = new SavedEntity(writer, subject);
      saved.defaults = keyDefaults?.get(subject) ?? [];
      save.entities.set(subject, saved);
      if (saved.rowClasses[0].resource?.masks.size) await saved.recognizeMasks();
    }
    return save;
  }

  fillDefaults(): void {
    for (const saved of this.entities.values()) saved.fillDefaults();
  }

  takeBackDefaults(): void {
    for (const { subject, defaults } of this.entities.values()) takeBack(subject.entity!, defaults);
  }

  reveal(): void {
    for (const saved of this.entities.values()) saved.reveal();
  }

  afterListeners(): void {
    for (const saved of this.entities.values()) saved.afterListeners();
  }

  conceal(): void {
    for (const saved of this.entities.values()) saved.conceal();
  }

  /** For a save that writes nothing: whether memory shows it to be permitted. If so, it is over. */
  settleIdle(): boolean {
    const { writer } = this;
    if (
      isActing(writer) &&
      (writer.protection.resolvesScopes ||
        new SaveCheck(writer, this.readChanges(writer), this.subjects).isOpen)
    )
      return false;
    for (const saved of this.entities.values()) saved.finish(undefined, false);
    return true;
  }

  /** Wraps all that TypeORM does for this chunk, listeners included. */
  async execute(scope: SaveScope, executor: Executor, run: () => Promise<void>): Promise<void> {
    const { writer, subjects } = this;
    const { protection } = writer;
    const listens =
      executor.options?.listeners !== false &&
      subjects.some(({ metadata }) => hasListeners(protection, metadata));
    if (listens) for (const saved of this.entities.values()) saved.beforeListeners();
    // Listeners and other chunks may write before a refusal.
    if (isActing(writer) && (listens || scope.saves.length > 1)) await scope.makeAtomic();
    try {
      await run();
    } catch (error) {
      const tables = new Set(subjects.map(({ metadata }) => metadata));
      throw scrubError(
        writer,
        [...tables].filter((metadata) => protection.guards(metadata)),
        error,
      );
    }
    if (this.isOpen && !this.isVerified) throw this.unchecked();
    await this.finish();
  }

  /** Runs when listeners have had their say, and before anything is written. */
  async authorize(scope: SaveScope): Promise<void> {
    const { writer } = this;
    this.afterListeners();
    if (!isActing(writer)) return;
    const changes = this.readChanges(writer);
    if (writer.protection.resolvesScopes) await prepareChanges(writer, changes);
    await retrying(
      () => this.checkBefore(writer, scope, changes),
      () => scope.saves[0] === this && !mayHaveWritten(writer.protection) && scope.restart(),
    );
  }

  private async checkBefore(
    writer: ActingWriter,
    scope: SaveScope,
    changes: readonly SubjectChange[],
  ): Promise<void> {
    this.changes = changes;
    const wanting = this.changes.filter((change) => wantsOriginal(writer, change));
    if (wanting.length > 0) {
      await scope.makeAtomic();
      const fresh = await withLockedOriginals(writer, wanting);
      this.changes = this.changes.map((change) => fresh.get(change) ?? change);
    }
    const check = (this.check = new SaveCheck(writer, this.changes, this.subjects));
    if (check.needsAtomicity) await scope.makeAtomic();
    if (check.isOpen) await check.before();
  }

  /** Runs TypeORM's statements for these subjects, which have been judged. */
  write(subjects: readonly Subject[], run: () => Promise<void>): Promise<void> {
    if (this.check) return this.check.write(subjects, run);
    if (isActing(this.writer)) throw this.unchecked();
    return runWith({ checked: {} }, run);
  }

  /** Whether the written rows have yet to be checked. */
  get isOpen(): boolean {
    return this.check?.isOpen === true;
  }

  async verify(): Promise<void> {
    await this.check?.after();
    this.isVerified = true;
  }

  /** The refusal of a save in which TypeORM did not call one of the hooks. */
  unchecked(): Error {
    const { protection, acting } = this.writer;
    return refuseUnchecked(protection.registry, acting, this.subjects[0].metadata);
  }

  private readChanges(writer: ActingWriter): SubjectChange[] {
    return new SubjectChanges(writer, this.subjects, this.entities).list();
  }

  private async finish(): Promise<void> {
    const { writer } = this;
    const changes = new Map(this.changes.map(({ subject, change }) => [subject, change]));
    for (const [table, group] of groupBy(this.entities.values(), (saved) => saved.table)) {
      for (const saved of group) saved.takeBackNulls(changes.get(saved.subject)?.assignments ?? []);
      const visibilities = isActing(writer)
        ? await visibilitiesOfSaved(writer, table, group, changes)
        : [];
      group.forEach((saved, index) => {
        const { mustBeRemoved } = saved.subject;
        saved.settleNulls(showsAll(visibilities[index]));
        saved.finish(mustBeRemoved ? undefined : visibilities[index], !mustBeRemoved);
      });
    }
  }
}
