import type { Assignment } from '../../access/write/change.js';
import { hideField, maskField, removeProperty, setFlags } from '../../access/redaction/conceal.js';
import type { Default } from '../../access/decision/defaults.js';
import { keyOf } from '../../access/decision/row-store.js';
import { exactRowClass, type RowClass } from '../../access/ruling/row-classes.js';
import type { RowVisibility } from '../../access/decision/view.js';
import { compile } from '../../condition/evaluate.js';
import {
  carryOrigin,
  holdsMask,
  originOf,
  recordMask,
  setOrigin,
  type Origin,
} from '../../condition/origin.js';
import type { Column, Table } from '../../condition/schema.js';
import type { Mask } from '../../resource/resource.js';
import { isPlainObject, readPath, type Bag } from '../../support/objects.js';
import type { RelationMetadata, Subject } from '../internals.js';
import { SqlStore } from '../sql-store.js';
import { sourcesOn, withheldFrom } from '../write/assignments.js';
import { initialValues, noteAssigned, settleInitial } from '../write/initial-values.js';
import { isActing, registryOf, type Writer } from '../write/writer.js';
import { isFixedMask, matchingMasks, mayBeMask } from '../write/masks.js';
import { isRefilled, withheldBy } from '../write/reloaded.js';
import { afterLoadCode, notedValues } from './load-state.js';
import { listOpenDefaults } from './subject-defaults.js';
import { getOriginStore } from '../check-store.js';

/**
 * One protected entity during a save. While listeners and TypeORM work on it, it holds the stored
 * values in place of what was hidden or masked, so that neither can be written back as something else.
 */
export class SavedEntity {
  readonly table: Table;
  readonly rowClasses: readonly RowClass[];
  /** The true values that it came with. */
  readonly given = new Map<Column, unknown>();
  /** The defaults that were put on it. */
  defaults: readonly Default[] = [];

  /** Values that it did not remember as masks, but that are masks of the stored ones. */
  readonly recognized = new Map<Column, readonly Mask[]>();
  /** Hidden columns of which it cannot be told whether they hold more than their initializer gave. */
  readonly doubtful = new Set<Column>();
  /** What stood in the columns that it holds no true value for. */
  private readonly concealed = new Map<Column, unknown>();
  private readonly entity: object;
  private readonly origin: Origin | undefined;
  readonly sourceOf: (column: Column) => Assignment['by'];
  /** What its relations were to be set to before any listener ran. */
  private related?: ReadonlyMap<RelationMetadata | undefined, unknown>;
  private revealed = false;
  /** Whether the database hid some of the saved row, which a write to other rows may change. */
  mayBecomeVisible = false;
  /** The columns that TypeORM set to null though it wrote no null. */
  readonly nulls: Column[] = [];
  /** What stood in the properties in which listeners had noted withheld values. */
  private notes?: Map<string, PropertyDescriptor | undefined>;
  /** Withheld columns that listeners noted out of our reach, and so must find as they saw them. */
  private concealedAgain: Column[] = [];

  constructor(
    private readonly writer: Writer,
    readonly subject: Subject,
  ) {
    const entity = (this.entity = subject.entity!);
    this.table = writer.protection.tableOf(subject.metadata, writer.acting);
    this.rowClasses = exactRowClass(registryOf(writer), this.table);
    this.origin = originOf(entity);
    this.sourceOf = sourcesOn(entity);
    const withheld = withheldFrom(this.origin);
    const stored = subject.databaseEntity;
    const initial =
      stored && subject.canBeUpdated
        ? initialValues(writer, this.table, entity, (plain) => compile(plain)(stored))
        : undefined;
    for (const column of this.table.columns.values()) {
      if (column === this.table.inheritance?.column) continue;
      if (initial?.get(column) === 'unassigned') {
        removeProperty(entity, column.path.split('.'));
        // Whatever it holds from now on is not the initializer's.
        noteAssigned(entity, column);
        this.concealed.set(column, undefined);
        continue;
      }
      if (initial?.has(column)) this.doubtful.add(column);
      const value = column.read(entity);
      const isConcealed =
        value === undefined ? withheld.has(column.field) : holdsMask(entity, column.field, value);
      if (isConcealed && column.hasProperty) this.concealed.set(column, value);
      else if (value !== undefined) this.given.set(column, value);
    }
  }

  /** Call it once TypeORM has worked out the relations, since a parent's list gives a key too. */
  fillDefaults(): void {
    const { subject, entity, table } = this;
    if (!subject.mustBeInserted) return;
    this.defaults = listOpenDefaults(this.writer, table, subject);
    for (const { column, value } of this.defaults) column.write(entity, value);
    if (this.defaults.length > 0) subject.recompute();
  }

  beforeListeners(): void {
    this.related = new Map(this.subject.changeMaps.map(({ relation, value }) => [relation, value]));
    const { entity, subject, concealed } = this;
    const { databaseEntity: stored, metadata } = subject;
    if (!stored || concealed.size === 0 || !this.origin?.loaded) return;
    const code = afterLoadCode(this.writer.protection, metadata, entity);
    if (code.length === 0) return;
    const noted = notedValues(metadata, entity as Bag, stored, concealed);
    this.notes = new Map(
      [...noted.keys()].map((name) => [name, Object.getOwnPropertyDescriptor(entity, name)]),
    );
    Object.assign(entity, Object.fromEntries(noted));
    const isNoted = (column: Column): boolean =>
      [...noted.values()].some((note) =>
        [note, ...Object.values(isPlainObject(note) ? note : {})].some((value) =>
          column.isSameValue(value, column.read(stored)),
        ),
      );
    this.concealedAgain = [...concealed.keys()].filter((column) => {
      const name = `.${column.path.split('.').at(-1)}`;
      const isNamed = code.some((text) =>
        text
          .split(name)
          .slice(1)
          .some((rest) => !/^\w/.test(rest)),
      );
      return isNamed && !isNoted(column);
    });
    for (const column of this.concealedAgain) this.show(column, concealed.get(column));
  }

  /** TypeORM is about to look for changes again, and must not find a mask. */
  afterListeners(): void {
    for (const column of this.concealedAgain.splice(0)) {
      if (Object.is(column.read(this.entity), this.concealed.get(column)))
        this.show(column, column.read(this.subject.databaseEntity!));
    }
  }

  private show(column: Column, value: unknown): void {
    if (value === undefined) removeProperty(this.entity, column.path.split('.'));
    else column.write(this.entity, value);
  }

  /** Whether this change of a relation is the caller's, rather than a listener's. */
  wasGiven(relation: RelationMetadata, value: unknown): boolean {
    return !this.related || this.related.get(relation) === value;
  }

  /** Finds the masks that came back through JSON or a spread. */
  async recognizeMasks(): Promise<void> {
    const { subject, table, rowClasses, writer } = this;
    const suspects = [...this.given].filter(([column, value]) =>
      mayBeMask(rowClasses, column, value),
    );
    let stored: object | undefined = subject.databaseEntity;
    if (!stored) {
      for (const [column, value] of suspects)
        if (isFixedMask(rowClasses, column, value)) this.recognize(column, value, []);
      return;
    }
    if (suspects.some(([column]) => column.read(stored!) === undefined)) {
      const keys = [keyOf(table.primary, stored)!];
      [stored = subject.databaseEntity] = await new SqlStore(writer.protection, writer.runner).load(
        { table, columns: table.primary, keys },
      );
    }
    for (const [column, value] of suspects) {
      const masks = matchingMasks(rowClasses, column, value, column.read(stored!));
      if (masks.length > 0) this.recognize(column, value, masks);
    }
  }

  private recognize(column: Column, value: unknown, masks: readonly Mask[]): void {
    this.recognized.set(column, masks);
    this.concealed.set(column, value);
    this.given.delete(column);
  }

  reveal(): void {
    const { entity, subject } = this;
    this.revealed = true;
    for (const [column, shown] of this.concealed) {
      const wasSelected = shown !== undefined || this.origin?.loaded?.has(column.field);
      const stored =
        wasSelected && subject.databaseEntity ? column.read(subject.databaseEntity) : undefined;
      if (stored !== undefined) column.write(entity, stored);
      else if (shown !== undefined) removeProperty(entity, column.path.split('.'));
    }
  }

  /** Puts back what `reveal` replaced. It runs whether or not the save succeeded. */
  conceal(): void {
    if (!this.revealed) return;
    this.revealed = false;
    for (const [column, shown] of this.concealed) this.show(column, shown);
    for (const [name, earlier] of this.notes ?? []) {
      if (earlier) Object.defineProperty(this.entity, name, earlier);
      else Reflect.deleteProperty(this.entity, name);
    }
  }

  /** TypeORM ends a save by setting every nullable column that is undefined to null, which a second save would write. */
  takeBackNulls(assignments: readonly Assignment[]): void {
    const { entity, subject } = this;
    for (const column of subject.databaseEntity ? this.table.columns.values() : []) {
      if (
        !column.nullable ||
        !column.hasProperty ||
        this.given.has(column) ||
        column.read(entity) !== null
      )
        continue;
      const isTrue =
        column.managed === 'deleted' ||
        column.read(subject.databaseEntity!) === null ||
        assignments.some((each) => each.column === column);
      if (isTrue) continue;
      column.write(entity, undefined);
      this.nulls.push(column);
    }
  }

  /** Where nothing is withheld, the entity ends up as TypeORM leaves it. */
  settleNulls(isAllShown: boolean): void {
    const value = isAllShown && this.concealed.size === 0 ? null : undefined;
    for (const column of this.nulls) this.show(column, value);
  }

  /** The columns that hold a value which the entity did not come with. */
  get gained(): Column[] {
    const { table, entity, writer } = this;
    const cameWith = (column: Column): boolean =>
      this.concealed.has(column) ||
      (this.given.has(column) &&
        (!isRefilled(writer.protection, column) || this.sourceOf(column) === 'loaded'));
    return [...table.columns.values()].filter(
      (column) =>
        column.hasProperty &&
        !column.primary &&
        column !== table.inheritance?.column &&
        !cameWith(column) &&
        column.read(entity) !== undefined,
    );
  }

  /** Hides what the save brought in that `visibility` does not show, and remembers the entity's new state. */
  finish(visibility: RowVisibility | undefined, wasWritten: boolean): void {
    const { entity, writer, table, origin: earlier } = this;
    this.conceal();
    settleInitial(writer.protection, table, entity);
    const gainedColumns = this.gained;
    const gained = new Set(gainedColumns.map(({ field }) => field));
    const withheld = new Set([...this.concealed.keys()].map(({ field }) => field));
    const origin = carryOrigin(earlier, table, wasWritten ? visibility : earlier?.visibility);
    origin.store = getOriginStore(writer.protection, writer.runner);
    origin.withheld = withheld;
    if (this.mayBecomeVisible) {
      const columns = [...table.primary, ...gainedColumns];
      origin.writtenValues = new Map(columns.map((column) => [column, column.read(entity)]));
    }
    if (earlier?.partial) origin.partial = this.listsNow(earlier.partial);
    for (const column of this.recognized.keys())
      recordMask(origin, column.field, this.concealed.get(column));
    setOrigin(entity, origin);
    for (const field of visibility && isActing(writer)
      ? withheldBy(writer, visibility).filter(({ name }) => gained.has(name))
      : []) {
      const masked = visibility!.masked.find((each) => each.field.name === field.name);
      if (masked) maskField(entity, origin, masked);
      else hideField(entity, field);
      withheld.add(field.name);
    }
    if (visibility) setFlags(entity, visibility);
    const loaded = (origin.loaded = new Set(earlier?.loaded));
    for (const field of gained) loaded.add(field);
    for (const { field } of this.given.keys()) loaded.add(field);
  }

  /** The entity now knows the rows that were added to its lists, so a later save may take them off again. */
  private listsNow(partial: NonNullable<Origin['partial']>): Origin['partial'] {
    return new Map(
      [...partial].map(([path, earlier]) => {
        const list = readPath(this.entity, this.table.relations.get(path)?.storedAt ?? [path]);
        return [path, Array.isArray(list) ? { list, rows: [...(list as unknown[])] } : earlier];
      }),
    );
  }
}
