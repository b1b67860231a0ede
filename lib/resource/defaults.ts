import type { ResolvedArguments } from '../condition/arguments.js';
import { heldOperand } from '../condition/operand-value.js';
import { Operands } from '../condition/operands.js';
import { resolvePath } from '../condition/paths.js';
import type { Column, Table } from '../condition/schema.js';
import { isReference, syntaxOf } from '../condition/syntax.js';
import { TRUE } from '../condition/tree.js';
import { isObject, isPlainObject, textOf } from '../support/objects.js';
import { Problems } from '../support/problems.js';
import { ofKind } from './declarations.js';
import type { Defaults, SharedDeclarations } from './options.js';
import type { Outline } from './outline.js';
import type { ColumnDefault } from './resource.js';

type Entry = readonly [path: string, value: unknown];

function entriesOf(defaults: Defaults | undefined, problems: Problems): Entry[] {
  return problems.entriesOf('defaults', defaults, "{ authorId: actor('id') }");
}

/** `{ author: { id: … } }` and an embedded, as dotted paths. */
function flatten(table: Table, [path, value]: Entry): Entry[] {
  const isNested = table.embeddeds.has(path) || table.relations.has(path);
  if (!isNested || !isPlainObject(value) || syntaxOf(value)) return [[path, value]];
  return Object.entries(value).flatMap(([key, inner]) => flatten(table, [`${path}.${key}`, inner]));
}

/** The column that a create can be given a value for, or a sentence that says why there is none. */
function columnAt(table: Table, path: string): Column | string {
  const found = resolvePath(table, path);
  if (typeof found === 'string') return found;
  if (found.hops.length > 0) return `"${path}" is a column of another entity.`;
  const column = table.columns.get(found.column.path)!;
  return column.managed || column === table.inheritance?.column
    ? `"${path}" is filled in by TypeORM or the database. Leave it out.`
    : column;
}

function buildDefault(
  column: Column,
  value: unknown,
  resolved: ReadonlySet<string>,
  problems: Problems,
): ColumnDefault {
  if (isReference(value)) {
    const { source, segments } = value;
    if (source === 'field' || (source === 'arg' && resolved.has(segments[0])))
      problems.add('it reads the row, which is not there yet. Use a value of the request.');
    else new Operands([column.table], problems).withArguments([value], () => TRUE);
    return { column, reference: value };
  }
  const isFit =
    value === null
      ? column.nullable
      : typeof value !== 'function' && !syntaxOf(value) && heldOperand(column, value) !== undefined;
  if (!isFit) {
    problems.add(
      `${textOf(value)} is not a value of this column, which is of type ${column.type}. Give one, or a reference such as actor('id').`,
    );
  }
  return { column, value };
}

/** A resource's own defaults, and those of the module and its features for which it has the column. */
export function buildDefaults(
  { table, declarations, actions }: Outline,
  [module, ...features]: readonly SharedDeclarations[],
  resolvedArguments: ReadonlyMap<string, ResolvedArguments>,
  place: Problems,
): ColumnDefault[] {
  const resolved = new Set(
    [...resolvedArguments].flatMap(([action, paths]) =>
      actions.get(action)!.type === 'create' ? [...paths.keys()] : [],
    ),
  );
  const columnsOf = (entries: Entry[], problems: Problems): [Column, unknown][] =>
    entries
      .flatMap((entry) => flatten(table, entry))
      .flatMap(([path, value]): [Column, unknown][] => {
        const column = columnAt(table, path);
        if (typeof column !== 'string') return [[column, value]];
        problems.at('defaults').add(column);
        return [];
      });
  const unheard = new Problems();
  const [ofModule, ...ofFeatures] = [module, ...features].map(({ defaults }) =>
    columnsOf(entriesOf(defaults, unheard), unheard),
  );
  const own = new Map(
    ofKind(declarations, 'resource').flatMap(({ options }) =>
      columnsOf(
        entriesOf(isObject(options) ? (options as SharedDeclarations).defaults : undefined, place),
        place,
      ),
    ),
  );
  const offered = ofFeatures.flat();
  const nearest = new Map([...ofModule, ...offered, ...own]);
  const textOfValue = (value: unknown): string =>
    textOf(isReference(value) ? [value.source, value.path] : value);
  return [...nearest].map(([column, value]) => {
    const problems = place.at(`default of "${column.path}"`);
    const isContested = offered.some(
      ([other, given]) => other === column && textOfValue(given) !== textOfValue(value),
    );
    if (isContested && !own.has(column))
      problems.add(
        'two features give one, and neither is nearer. Keep one, or set it in @Resource.',
      );
    return buildDefault(column, value, resolved, problems);
  });
}

/** Reports shared defaults that none of these tables takes. With no tables, they may be yet to come. */
export function checkSharedDefaults(
  { defaults }: SharedDeclarations,
  tables: readonly Table[],
  problems: Problems,
): void {
  for (const entry of entriesOf(defaults, problems)) {
    const found = tables.map((table) =>
      flatten(table, entry).map(([path]) => columnAt(table, path)),
    );
    if (found.length === 0 || found.some((columns) => columns.every(isObject))) continue;
    const known = tables.flatMap(({ columns }) =>
      [...columns.values()].filter(({ managed }) => !managed).map(({ path }) => path),
    );
    problems.at('shared defaults').unknown('column', entry[0], known);
  }
}
