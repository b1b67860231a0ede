import type { RuleDescription, StepDescription } from '../access/describe/resource-description.js';
import { DEFAULT_ROLES_FIELD } from '../resource/role-table.js';
import type { Cell, FieldState, Overview } from './overview.js';

/** A table of plain text. Each cell is a list of lines. */
export interface Table {
  readonly title: string;
  readonly head: readonly string[];
  readonly rows: readonly (readonly (readonly string[])[])[];
}

export const MATRIX_NOTE =
  'Each row is an actor with that one role, and includes what everyone and authenticated get. Roles add up.';
export const PERMISSIONS_NOTE =
  'Permission strings can allow or deny more for a particular actor, and are not shown.';

export const FIELD_WORDS: Readonly<Record<FieldState, string>> = {
  open: 'yes',
  conditional: 'some rows',
  masked: 'masked',
  closed: 'no',
};

export function roleLabel({ role, rolesField }: { role: string; rolesField: string }): string {
  return rolesField === DEFAULT_ROLES_FIELD ? role : `${role} (${rolesField})`;
}

/** The rows of a cell in a few words, leaving out its policies. */
export function reachText({ rows, bypass, scopes }: Cell): string {
  return rows === 'none' ? 'no' : bypass ? 'all (bypass)' : scopes.join(' or ');
}

function lines(...texts: (string | false | undefined)[]): string[] {
  return texts.filter((text): text is string => typeof text === 'string' && text !== '');
}

function labelled(
  label: string,
  value: string | readonly string[] | undefined,
): string | undefined {
  return value?.length ? `${label}: ${[value].flat().join(', ')}` : undefined;
}

function stepLines(steps: readonly StepDescription[]): string[] {
  return steps.map(({ effect, check }, index) => `${index + 1}. ${effect} ${check}`);
}

function fieldLines({ fieldGroup, fields, masked, conditionalFields }: RuleDescription): string[] {
  if (fieldGroup !== undefined) return [`group ${fieldGroup}`];
  return lines(
    fields === '*' ? 'all' : fields.join(', '),
    labelled('masked', masked),
    ...conditionalFields.map(({ field, when }) => `${field} only when ${when}`),
  );
}

/** The declarations, for Markdown and HTML alike. A table with nothing in it is left out. */
export function declarationTables(overview: Overview): Table[] {
  const actionsText = (names: readonly string[]): string[] =>
    lines(names.length === overview.actions.length ? 'all' : names.join(', '));
  const used = new Set(overview.roles.map(({ scope }) => scope));
  const tables: Table[] = [
    {
      title: 'Role rules',
      head: ['Role', 'Actions', 'Rows', 'Fields', 'Description'],
      rows: overview.roles.map((rule) => [
        [roleLabel(rule)],
        actionsText(rule.actions),
        lines(
          labelled('scope', rule.scope),
          rule.condition,
          labelled('after an update', rule.after),
        ),
        lines(...fieldLines(rule), labelled('may point at unreadable rows', rule.references)),
        lines(rule.description),
      ]),
    },
    {
      title: 'Scopes',
      head: ['Scope', 'Condition', 'Description'],
      rows: overview.scopes
        .filter(({ source, name }) => source !== 'built-in' || name === 'own' || used.has(name))
        .map((scope) => [
          [scope.name],
          lines(
            scope.condition ?? 'given by the scope resolver',
            labelled('inherits', scope.inherits),
            labelled('for writes', scope.write),
            labelled('after an update', scope.after),
          ),
          lines(scope.description),
        ]),
    },
    {
      title: 'Policies',
      head: ['Kind', 'Description', 'Actions', 'Steps'],
      rows: overview.policies.map((policy) => [
        lines(
          policy.kind,
          policy.accessType !== 'filter' && policy.accessType,
          (policy.source === 'shared' || policy.source === 'module') && 'shared',
        ),
        lines(policy.description, labelled('message', policy.message)),
        actionsText(policy.actions),
        lines(
          labelled('when', policy.when),
          ...stepLines(policy.steps),
          labelled('after an update', policy.after),
        ),
      ]),
    },
    {
      title: 'Field groups',
      head: ['Group', 'Fields', 'Description'],
      rows: overview.fieldGroups.map((group) => [
        [group.name],
        lines(
          group.fields.join(', '),
          labelled('masked', group.masked),
          labelled('inherits', group.inherits),
        ),
        lines(group.description),
      ]),
    },
    {
      title: 'Field policies',
      head: ['Fields', 'Steps'],
      rows: overview.fieldPolicies.map(({ fields, steps }) => [
        [fields.join(', ')],
        stepLines(steps),
      ]),
    },
    {
      title: 'Defaults',
      head: ['Column', 'Value on create'],
      rows: (overview.defaults ?? []).map(({ field, value }) => [[field], [value]]),
    },
    {
      title: 'Links',
      head: ['Relation', 'Action needed from either side'],
      rows: (overview.links ?? []).map(({ relation, action }) => [[relation], [action]]),
    },
    {
      title: 'Shares on a parent',
      head: ['Relation', 'Actions'],
      rows: overview.scopeThrough.map(({ relation, actions }) => [
        [relation],
        actionsText(actions),
      ]),
    },
    {
      title: 'Resolved arguments',
      head: ['Argument', 'Path', 'Actions'],
      rows: overview.arguments.map(({ name, path, actions }) => [
        [name],
        [path],
        actionsText(actions),
      ]),
    },
  ];
  return tables.filter(({ rows }) => rows.length > 0);
}

/** What a reader must know beside the matrix. */
export function notesOn({ takesPermissions, defaultPolicies }: Overview): string[] {
  const needed =
    defaultPolicies === false
      ? 'No action needs a grant'
      : `Only ${defaultPolicies} and generic actions need a grant`;
  return lines(
    takesPermissions && PERMISSIONS_NOTE,
    defaultPolicies !== true && `${needed}: the resource's own policies decide the rest.`,
  );
}
