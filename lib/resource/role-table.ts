import { keyNames, type Table } from '../condition/schema.js';
import { and, any, FALSE, or, TRUE, type Node } from '../condition/tree.js';
import { ask } from '../policy/question.js';
import type { CompiledPolicy } from '../policy/compiled-policy.js';
import { getOrCreate, isObject, listOf, textOf } from '../support/objects.js';
import type { Problems } from '../support/problems.js';
import { selectActions } from './actions.js';
import { checkRolesField, isNameList, type Conditions } from './conditions.js';
import { expandFields, fieldsNamed } from './fields.js';
import type { BypassRoles, ConditionalField, RoleRule, RoleTable } from './options.js';
import type { Grant, Opening, Reach, Resource } from './resource.js';
import type { Scopes } from './scopes.js';

export const DEFAULT_ROLES_FIELD = 'roles';
const RULE_OPTIONS = [
  'actions',
  'scope',
  'after',
  'fields',
  'fieldGroup',
  'except',
  'references',
  'when',
  'rolesField',
  'description',
];

export interface RoleTableContext {
  readonly resource: Pick<Resource, 'table' | 'actions' | 'fields' | 'groups'>;
  readonly conditions: Conditions;
  readonly scopes: Scopes;
}

function buildOpening(
  rule: RoleRule,
  context: RoleTableContext,
  problems: Problems,
): Opening | undefined {
  const { resource, conditions } = context;
  const group =
    rule.fieldGroup === undefined
      ? undefined
      : resource.groups.get(textOf(rule.fieldGroup).toLowerCase());
  if (rule.fieldGroup !== undefined && !group)
    problems.unknown('field group', rule.fieldGroup, resource.groups.keys());
  if (rule.fields === undefined) return group;

  const entries = listOf(rule.fields) as readonly (string | ConditionalField)[];
  const names = entries.filter((entry) => !isObject(entry));
  const plain = new Map<string, Node>(group?.plain);
  for (const field of expandFields(resource, names, problems)) plain.set(field, TRUE);
  if (names.length === entries.length && names.includes('*')) return undefined;

  // A conditional entry narrows what '*' or the group gave; several for one field are alternatives.
  const conditional = new Map<string, Node>();
  for (const entry of entries) {
    if (typeof entry !== 'object' || !problems.checkOptions(entry, ['field', 'when'])) continue;
    const when = conditions.buildAll(entry.when, {
      problems: problems.at(`field "${textOf(entry.field)}"`),
    });
    for (const field of expandFields(resource, [entry.field].flat(), problems)) {
      conditional.set(field, or(conditional.get(field) ?? FALSE, when));
    }
  }
  return {
    plain: new Map([...plain, ...conditional]),
    masked: group?.masked ?? new Map(),
    groups: group?.groups ?? new Set(),
  };
}

/** An opening less some fields. A group that loses one is no longer held. */
function without(
  opening: Opening | undefined,
  except: ReadonlySet<string>,
  resource: RoleTableContext['resource'],
): Opening | undefined {
  if (except.size === 0) return opening;
  const less = <T>(entries: Iterable<readonly [string, T]>): Map<string, T> =>
    new Map([...entries].filter(([field]) => !except.has(field)));
  const isWhole = (name: string): boolean => {
    const { plain, masked } = resource.groups.get(name.toLowerCase())!;
    return ![...except].some((field) => plain.has(field) || masked.has(field));
  };
  return {
    plain: less(opening?.plain ?? fieldsNamed(resource, '*').map((field) => [field, TRUE])),
    masked: less(opening?.masked ?? []),
    groups: new Set([...(opening?.groups ?? [])].filter(isWhole)),
  };
}

/** The relations that these names, their own or their keys', stand for. */
function buildReferences(
  names: RoleRule['references'],
  table: Table,
  problems: Problems,
): Set<string> {
  const pointing = [...table.relations.values()].filter(
    ({ keys, manyToMany }) => manyToMany || keys.length > 0,
  );
  const paths = listOf(names).flatMap((name) => {
    const named = pointing.filter((relation) =>
      [relation.path, ...keyNames(relation), ...relation.keys.map(({ own }) => own.path)].includes(
        name,
      ),
    );
    const other = named.length === 0 && table.relations.get(name);
    if (other)
      problems.add(
        `the key of "${name}" is in ${other.target.name}. Put references on a rule of that entity.`,
      );
    else if (named.length === 0)
      problems.unknown(
        'relation',
        name,
        pointing.map(({ path }) => path),
      );
    return named.map(({ path }) => path);
  });
  return new Set(paths);
}

function buildRule(
  rule: RoleRule,
  context: RoleTableContext,
  problems: Problems,
): Omit<Grant, 'source'> {
  const { resource, conditions, scopes } = context;
  for (const key of ['scope', 'after', 'fields', 'fieldGroup', 'except', 'when'] as const) {
    // Most likely a constant that is not imported yet, and leaving it out would widen the rule.
    if (key in rule && rule[key] === undefined)
      problems.add(`${key} is undefined. Give it a value, or leave it out.`);
  }
  const scope = typeof rule.scope === 'string' ? scopes.use(rule.scope, problems) : undefined;
  const inline =
    typeof rule.scope === 'string'
      ? FALSE
      : conditions.build(rule.scope === undefined || rule.scope, { problems });
  const reach: Reach = scope ?? { read: inline, write: inline };
  const when =
    rule.when === undefined
      ? TRUE
      : conditions.buildAll(rule.when, { problems: problems.at('when') });
  const actions = selectActions(resource.actions, rule.actions, false, problems);
  const types = new Set([...actions].map((name) => resource.actions.get(name)!.type));
  if (rule.after !== undefined && types.size > 0 && !types.has('update'))
    problems.add('after has no effect, because the rule covers no update.');
  const after =
    rule.after === undefined
      ? reach.after
      : and(
          scope?.inheritedAfter ?? TRUE,
          conditions.build(rule.after, { problems: problems.at('after') }),
        );
  const references = buildReferences(rule.references, resource.table, problems.at('references'));
  if (references.size > 0 && types.size > 0 && !types.has('create') && !types.has('update'))
    problems.add('references has no effect, because the rule covers no create or update.');
  const except = expandFields(resource, rule.except, problems.at('except'));
  return {
    deny: false,
    actions,
    scope,
    read: and(when, reach.read),
    write: and(when, reach.write),
    after: after && and(when, after),
    opening: without(buildOpening(rule, context, problems), except, resource),
    references: references.size > 0 ? references : undefined,
    instance: false,
  };
}

export function buildRoleGrants(
  tables: readonly RoleTable[],
  context: RoleTableContext,
  problems: Problems,
): Map<string, Grant[]> {
  const grants = new Map<string, Grant[]>();
  let rank = 0;
  for (const table of tables) {
    checkRolesField(table.rolesField, problems);
    const roles = problems.entriesOf('roles', table.roles, "{ admin: { actions: ['*'] } }");
    for (const [role, rules] of roles) {
      const place = problems.at(`role "${role}"`);
      if (rules === undefined)
        place.add("it has no rule. Give one, such as { actions: ['read'] }.");
      for (const rule of listOf(rules)) {
        if (!place.checkOptions(rule, RULE_OPTIONS)) continue;
        const rolesField = rule.rolesField ?? table.rolesField ?? DEFAULT_ROLES_FIELD;
        checkRolesField(rule.rolesField, place);
        place.checkTypes(rule, { description: 'string' });
        const source = {
          kind: 'role',
          role,
          rolesField,
          description: rule.description,
          rank: rank++,
        } as const;
        getOrCreate(grants, role, (): Grant[] => []).push({
          ...buildRule(rule, context, place),
          source,
        });
      }
    }
  }
  return grants;
}

/** The condition that an actor holds one of the bypass roles. */
export function buildBypassRoles(
  bypass: BypassRoles | undefined,
  rolesField: string | undefined,
  problems: Problems,
): Node {
  return any(
    listOf(bypass).map((entry) => {
      const given = typeof entry === 'string' ? { role: entry } : entry;
      if (!problems.checkOptions(given, ['role', 'rolesField'])) return FALSE;
      if (!isNameList(listOf(given.role))) problems.add('expected the name of a role.');
      checkRolesField(given.rolesField, problems);
      return ask({
        type: 'role',
        roles: listOf(given.role),
        rolesField: given.rolesField ?? rolesField,
      });
    }),
  );
}

export function roleBypassPolicy(
  source: 'module' | 'roles',
  check: Node,
  actions: Iterable<string>,
): CompiledPolicy[] {
  if (check.kind === 'const') return [];
  const steps = [{ effect: 'authorizeIf', check }] as const;
  return [
    {
      kind: 'bypass',
      source,
      on: ['*'],
      actions: new Set(actions),
      when: TRUE,
      steps,
      accessType: 'filter',
    },
  ];
}
