import {
  markKeysToNewRows,
  type Assignment,
  type Change,
  type Link,
} from '../../access/write/change.js';
import { keyText } from '../../access/decision/row-store.js';
import { exactRowClass, rowClassesOf } from '../../access/ruling/row-classes.js';
import { rootOf, type Column, type Table } from '../../condition/schema.js';
import { groupBy } from '../../support/objects.js';
import { asBuilder, valuesOfSubject, type Subject } from '../internals.js';
import { endsOf } from '../protection.js';
import {
  assignUnsent,
  attribute,
  compareWith,
  insertedValues,
  leftToDatabase,
  updatedValues,
  withReads,
} from '../write/assignments.js';
import { builderFor } from '../write/lock-rows.js';
import { sentBy } from '../write/sent-values.js';
import type { ActingWriter } from '../write/writer.js';
import type { SavedEntity } from './saved-entity.js';
import { linksOf } from './subject-links.js';
import { isDeleted, isSubject, isWritten, keyOfSubject } from './subjects.js';

/** What a save does to one row. */
export interface SubjectChange {
  readonly subject: Subject;
  readonly table: Table;
  readonly change: Change;
  /** Whether TypeORM runs a statement on the row itself, as opposed to only on its links. */
  readonly hasStatement: boolean;
}

/** What an entity held when it came to be saved, and who is answerable for that. */
export type Arrival = Pick<
  SavedEntity,
  'given' | 'defaults' | 'recognized' | 'doubtful' | 'sourceOf' | 'wasGiven'
>;

/** Stands for a key that the database has yet to generate. */
const KEY_OF_NEW_ROW = (): string => 'NULL';

/** Two objects for one row are written one after the other, so neither alone tells what it becomes. */
function markContested(changes: readonly SubjectChange[]): SubjectChange[] {
  const updates = changes.filter(
    ({ change, hasStatement }) => change.type === 'update' && hasStatement,
  );
  const rows = groupBy(
    updates.length > 1 ? updates : [],
    (each) => `${each.subject.metadata.tablePath} ${keyText(keyOfSubject(each) ?? [])}`,
  );
  const contested = new Set([...rows.values()].filter((same) => same.length > 1).flat());
  return changes.map((each) =>
    contested.has(each) ? { ...each, change: { ...each.change, contested: true } } : each,
  );
}

/** Reads what TypeORM is about to write, once listeners have run. */
export class SubjectChanges {
  private readonly created = new Set<unknown>();
  private readonly alsoWritten = new Set<Table>();

  constructor(
    private readonly writer: ActingWriter,
    private readonly subjects: readonly Subject[],
    private readonly entities: ReadonlyMap<Subject, Arrival>,
  ) {
    const { protection, acting } = writer;
    const written = subjects.filter(isWritten);
    for (const { mustBeInserted, entity } of written)
      if (mustBeInserted && entity) this.created.add(entity);
    for (const metadata of new Set(written.map((subject) => subject.metadata))) {
      const ends = endsOf(metadata).map(([column]) => column.referencedColumn!.entityMetadata);
      for (const entity of [metadata, ...ends])
        this.alsoWritten.add(rootOf(protection.tableOf(entity, acting)));
    }
  }

  list(): SubjectChange[] {
    const { writer, subjects } = this;
    const links = linksOf(writer, subjects);
    const changes = subjects
      .filter(
        (subject) =>
          !subject.metadata.isJunction &&
          (writer.protection.guards(subject.metadata) || links.has(subject)),
      )
      .flatMap((subject) => this.changesOf(subject, links.get(subject)));
    if (changes.length < 2) return changes;
    const marked = markKeysToNewRows(changes.map(({ change }) => change));
    return markContested(changes.map((each, index) => ({ ...each, change: marked[index] })));
  }

  private changesOf(subject: Subject, links: Link[] | undefined): SubjectChange[] {
    const { protection, acting } = this.writer;
    const { alsoWritten } = this;
    const table = protection.tableOf(subject.metadata, acting);
    const original: object | undefined = subject.databaseEntity;
    // A row is judged by its stored class, which a plain object or an id does not tell.
    const rowClasses = (subject.mustBeInserted ? exactRowClass : rowClassesOf)(
      acting.caller.registry,
      table,
    );
    const of = (
      type: Change['type'],
      hasStatement: boolean,
      assignments: Assignment[],
      idle?: Change['idle'],
    ): SubjectChange => ({
      subject,
      table,
      hasStatement,
      change: {
        type,
        rowClasses,
        assignments,
        original,
        alsoWritten,
        idle,
        links: type === 'delete' ? undefined : links,
      },
    });
    if (subject.mustBeInserted)
      return [
        of('create', true, [
          ...this.assignments(subject, table),
          ...leftToDatabase(protection, table),
        ]),
      ];
    const changes = isDeleted(subject) ? [of('delete', true, [])] : [];
    const writes = Boolean(subject.mustBeUpdated);
    if (!writes && !links && !(subject.canBeUpdated && original)) return changes;
    const assignments = subject.canBeUpdated ? this.assignments(subject, table) : [];
    const idle = writes || links ? undefined : subject.parentSubject ? 'cascade' : 'root';
    return idle === 'cascade' && assignments.length === 0
      ? changes
      : [...changes, of('update', writes, assignments, idle)];
  }

  private written(subject: Subject, table: Table): Map<Column, unknown> {
    const { metadata } = subject;
    const values = valuesOfSubject(subject);
    return subject.mustBeInserted
      ? insertedValues(
          metadata.columns.filter(({ isInsert }) => isInsert),
          table,
          values,
        )
      : updatedValues(
          asBuilder(this.writer.protection.dataSource.createQueryBuilder()),
          metadata,
          table,
          values,
        );
  }

  private assignments(subject: Subject, table: Table): Assignment[] {
    const { writer } = this;
    const stored = subject.databaseEntity;
    const saved = this.entities.get(subject);
    const written = this.written(subject, table);
    const given = new Map(saved?.given);
    const defaults = saved?.defaults ?? [];
    for (const { column, value } of defaults) given.set(column, value);
    const toNewRows = new Set<Column>();
    for (const { column, relation, value } of subject.changeMaps) {
      const own = column?.transformer && table.columns.get(column.propertyPath);
      if (own && written.get(own) !== value) sentBy(writer).ignore(written.get(own));
      if (!relation) continue;
      const isNew = isSubject(value) ? value.mustBeInserted : this.created.has(value);
      // A key that is set through its relation, or through a parent's list, is the caller's doing too.
      const isGiven = !saved || saved.wasGiven(relation, value);
      for (const { own, referenced } of table.relations.get(relation.propertyPath)!.keys) {
        if (isNew) toNewRows.add(own);
        if (isNew && (!written.has(own) || referenced.managed === 'generated'))
          written.set(own, KEY_OF_NEW_ROW);
        if (isGiven && written.has(own)) given.set(own, written.get(own));
      }
    }
    const sourceOf = (column: Column): Assignment['by'] =>
      defaults.find((one) => one.column === column)?.by ?? saved?.sourceOf(column) ?? 'caller';
    const assignments = attribute(writer, written, given, sourceOf).map((assignment) => {
      const compared = stored ? compareWith(writer, assignment, stored) : assignment;
      if (toNewRows.has(assignment.column)) return { ...compared, toNewRow: true };
      if (typeof compared.value === 'function')
        return withReads(writer, builderFor(writer, table), compared);
      return saved?.doubtful.has(compared.column) ? { ...compared, initial: true } : compared;
    });
    if (subject.mustBeInserted || !saved) return assignments;

    // What equals the stored value is not written, but may still be a guess at a hidden one.
    for (const [column, value] of saved.given) {
      if (!written.has(column) && !column.primary && sourceOf(column) === 'caller')
        assignments.push({
          ...assignUnsent(writer, column, value, 'caller'),
          differs: false,
          initial: saved.doubtful.has(column),
        });
    }
    for (const [column, masks] of saved.recognized) {
      if (!written.has(column))
        assignments.push({
          column,
          value: undefined,
          canonical: undefined,
          exact: false,
          by: 'caller',
          differs: false,
          masks,
        });
    }
    return assignments;
  }
}
