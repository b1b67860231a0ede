import { keyNames, linkPaths, type Table } from '../condition/schema.js';
import { TRUE } from '../condition/tree.js';
import { groupBy, isThenable, listOf, markHandled, textOf } from '../support/objects.js';
import type { Problems } from '../support/problems.js';
import type { Declared } from './declarations.js';
import { byName, resolveInheritance } from './named.js';
import type { FieldGroupOptions } from './options.js';
import type { Field, Mask, NamedFieldGroup, Resource } from './resource.js';
import { configError } from '../support/errors.js';

const GROUP_OPTIONS = ['except', 'inherits', 'mask', 'maskWith', 'description'];

type FieldOwner = Pick<Resource, 'table' | 'fields'>;

function isPropertyOf(table: Table, path: string): boolean {
  const dot = path.lastIndexOf('.');
  return dot < 0 ? path !== '' && path !== '*' : table.embeddeds.has(path.slice(0, dot));
}

export function buildFields(
  table: Table,
  computed: readonly string[],
  problems: Problems,
): Map<string, Field> {
  const fields = new Map<string, Field>();
  const columns = [...table.columns.values()].filter((column) => column.managed !== 'structure');
  for (const [name, parts] of groupBy(columns, (column) => column.field)) {
    const primary = parts.some((column) => column.primary);
    fields.set(name, { name, segments: name.split('.'), columns: parts, primary });
  }
  for (const name of computed) {
    if (typeof name !== 'string' || !isPropertyOf(table, name)) {
      problems.add(
        `computed lists "${textOf(name)}". Name a property of the entity or of an embedded.`,
      );
    } else if (fields.has(name) || table.relations.has(name) || table.embeddeds.has(name)) {
      problems.add(
        `computed lists "${name}", which is a column or a relation already. Leave it out.`,
      );
    } else fields.set(name, { name, segments: name.split('.'), columns: [], primary: false });
  }
  return fields;
}

/** The fields that one name stands for: itself, an embedded's parts, a relation's foreign key, or its links. */
export function fieldsNamed({ table, fields }: FieldOwner, name: string): string[] {
  if (typeof name !== 'string') return [];
  if (fields.has(name)) return [name];
  const all = [...fields.keys(), ...linkPaths(table)];
  if (name === '*') return all;
  if (all.includes(name)) return [name];
  if (table.embeddeds.has(name)) return all.filter((path) => path.startsWith(`${name}.`));
  for (const relation of table.relations.values()) {
    const keys = relation.keys.map(({ own }) => own);
    const isKeyName = name === `${relation.path}Id` || keys.some((key) => key.path === name);
    if (isKeyName || keyNames(relation).includes(name)) return keys.map((key) => key.field);
  }
  return [];
}

export function expandFields(owner: FieldOwner, names: unknown, problems: Problems): Set<string> {
  const expanded = new Set<string>();
  for (const name of listOf(names) as readonly string[]) {
    const found = fieldsNamed(owner, name);
    for (const field of found) expanded.add(field);
    if (found.length > 0 || name === '*') continue;
    if (owner.table.relations.has(name)) {
      problems.add(`"${name}" is a relation, not a field. It follows the rules of its target.`);
    } else problems.unknown('field', name, fieldsNamed(owner, '*'));
  }
  return expanded;
}

function buildMask(options: FieldGroupOptions, rank: number, problems: Problems): Mask {
  const { maskWith } = options;
  if (
    maskWith !== undefined &&
    (typeof maskWith !== 'function' || listOf(options.mask).length === 0)
  ) {
    problems.add('maskWith must be a function, and needs mask to list the fields that it is for.');
  }
  return {
    rank,
    custom: maskWith,
    apply(value, field) {
      if (value === null || value === undefined) return value;
      const masked = maskWith ? markHandled(maskWith(value, field)) : '***';
      if (!isThenable(masked)) return masked;
      throw configError(`maskWith returned a promise for "${field}". Make it synchronous.`);
    },
  };
}

function buildGroup(
  owner: FieldOwner,
  declared: Declared<'fieldGroup'>,
  parents: readonly NamedFieldGroup[],
  rank: number,
  problems: Problems,
): NamedFieldGroup {
  const { name } = declared;
  const options = problems.checkOptions(declared.options, GROUP_OPTIONS) ? declared.options : {};
  problems.checkTypes(options, { description: 'string' });
  if (declared.fields === undefined) problems.add("give a list of fields, or '*'.");
  const except = expandFields(owner, options.except, problems);
  const listed = [...expandFields(owner, declared.fields, problems)].filter(
    (field) => !except.has(field),
  );
  const inherited = parents.flatMap((parent) => [...parent.plain.keys(), ...parent.masked.keys()]);
  const members = new Set([...listed, ...inherited.filter((field) => !except.has(field))]);
  const mask = buildMask(options, rank, problems);
  const masked = new Map<string, Mask>();
  for (const field of expandFields(owner, options.mask, problems)) {
    if (!owner.fields.has(field)) {
      if (listOf(options.mask).includes(field))
        problems.add(`"${field}" is a relation, so it cannot be masked. Mask its target's fields.`);
      continue;
    }
    const { primary, columns } = owner.fields.get(field)!;
    if (except.has(field))
      problems.add(`"${field}" is in both mask and except. Keep one of the two.`);
    else if (!members.has(field))
      problems.add(`"${field}" is masked but not in the group. Add it to the fields.`);
    else if (primary)
      problems.add(`"${field}" is the primary key, which is always visible. It cannot be masked.`);
    for (const column of columns) column.maskable = true;
    members.delete(field);
    masked.set(field, mask);
  }
  return {
    name,
    description: options.description,
    inherits: parents.map((parent) => parent.name),
    listed: new Set(listed),
    named: new Set([
      ...(listOf(declared.fields) as string[]),
      ...parents.flatMap((parent) => [...parent.named]),
    ]),
    plain: new Map([...members].map((field) => [field, TRUE])),
    masked,
    groups: new Set([name, ...parents.flatMap((parent) => [...parent.groups])]),
  };
}

export function buildGroups(
  owner: FieldOwner,
  declarations: readonly Declared<'fieldGroup'>[],
  problems: Problems,
): Map<string, NamedFieldGroup> {
  const declared = byName('field group', declarations, problems);
  return resolveInheritance<Declared<'fieldGroup'>, NamedFieldGroup>(declared, {
    problemsOf: ({ name }) => problems.at(`field group "${name}"`),
    outside: (name, _child, place) => void place.unknown('field group', name, declared.keys()),
    build: (group, parents, place) =>
      buildGroup(owner, group, parents, declarations.indexOf(group), place),
  });
}
