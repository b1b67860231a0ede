import { buildCondition } from '../condition/build.js';
import type { Table } from '../condition/schema.js';
import { all, unknown, type Node } from '../condition/tree.js';
import { ACTION_TYPES } from '../permission/permission.js';
import { isCustomCheck, type Check } from '../policy/check.js';
import { ask, questionIn, type CheckSlot, type Question } from '../policy/question.js';
import { isClass, listOf, textOf, type Class } from '../support/objects.js';
import type { Problems } from '../support/problems.js';
import { findAction, matchActions, storedRowProblem, type Actions } from './actions.js';
import { expandFields } from './fields.js';
import type { Resource } from './resource.js';

/** Where a condition stands, which decides what it may contain. */
export interface Site {
  readonly problems: Problems;
  /** In a policy, `granted()` and `hasFieldGroup()` may consult the grants. In a grant they would loop. */
  readonly inPolicy?: boolean;
  readonly runtime?: boolean;
  /** A shared policy may name an action that only some resources have. */
  readonly otherActions?: ReadonlySet<string>;
}

export interface ConditionSources {
  tableOf(target: unknown): Table | undefined;
  /** The actions of a table that is a resource. Absent during a request, when no circle can be ruled out. */
  actionsOf?(table: Table): Actions | undefined;
  check(source: Check | Class<Check>, site: Site): CheckSlot | undefined;
}

/** Builds the conditions of one resource, validating the built-in checks against it. */
export class Conditions {
  constructor(
    private readonly resource: Pick<Resource, 'table' | 'actions' | 'fields' | 'groups'>,
    private readonly sources: ConditionSources,
  ) {}

  build(input: unknown, site: Site): Node {
    return buildCondition(input, this.resource.table, site.problems, {
      fact: (fact, table) => {
        const count = site.problems.list.length;
        const question = this.validate(questionIn(fact), table, site);
        return site.problems.list.length > count ? unknown('an invalid check') : ask(question);
      },
      foreign: (value) => {
        const slot = isCustomCheck(value) ? this.sources.check(value, site) : undefined;
        return slot && ask({ type: 'custom', slot, runtime: site.runtime === true });
      },
    });
  }

  /** A check, or a list of checks that must all hold. */
  buildAll(input: unknown, site: Site): Node {
    if (input === undefined) return this.build(input, site);
    return all(Array.from(listOf(input), (item) => this.build(item, site)));
  }

  private validate(
    question: Question,
    table: Table,
    { problems, inPolicy, otherActions }: Site,
  ): Question {
    const { actions, groups } = this.resource;
    if ((question.type === 'granted' || question.type === 'fieldGroup') && !inPolicy) {
      problems.add(
        'granted() and hasFieldGroup() consult the grants, so only a policy can use them.',
      );
    }
    switch (question.type) {
      case 'role':
        if (!isNameList(question.roles)) problems.add('hasRole() takes a role or a list of roles.');
        if (question.options !== undefined)
          problems.at('hasRole()').checkOptions(question.options, ['rolesField']);
        checkRolesField(question.rolesField, problems);
        return { type: 'role', roles: question.roles, rolesField: question.rolesField };
      case 'action': {
        if (question.actions.length === 0) problems.add('action() needs the name of an action.');
        const names = question.actions.flatMap((pattern) => {
          const matched = matchActions(actions, pattern, false);
          if (!matched && !otherActions?.has(pattern))
            problems.unknown('action', pattern, actions.keys());
          return matched?.map((action) => action.name) ?? pattern;
        });
        return { type: 'action', actions: names };
      }
      case 'actionType':
        if (question.types.length === 0) problems.add('actionType() needs a type.');
        for (const type of question.types) {
          if (!ACTION_TYPES.some((known) => known === type))
            problems.unknown('action type', type, ACTION_TYPES);
        }
        return question;
      case 'granted': {
        const action =
          question.action === undefined ? undefined : findAction(actions, question.action);
        if (question.action !== undefined && !action)
          problems.unknown('action', question.action, actions.keys());
        return { type: 'granted', action: action?.name };
      }
      case 'permitted':
        return {
          ...question,
          table,
          action: this.relatedAction(question.action, table, problems.at('permitted()')),
        };
      case 'fieldGroup': {
        const group = groups.get(textOf(question.name).toLowerCase());
        if (!group) problems.unknown('field group', question.name, groups.keys());
        return { type: 'fieldGroup', name: group?.name ?? question.name };
      }
      case 'changing': {
        const names = [...expandFields(this.resource, [question.field], problems)];
        const { fields } = this.resource;
        const columns = names.flatMap((name) => fields.get(name)?.columns ?? []);
        const links = names.filter((name) => !fields.has(name));
        if (names.length > 0 && columns.length + links.length === 0) {
          problems.add(`changing() needs a column, and "${question.field}" is computed.`);
        }
        return { ...question, columns, links };
      }
      case 'accessingFrom':
        return this.entrance(question, problems);
      default:
        return question;
    }
  }

  private relatedAction(name: string, table: Table, problems: Problems): string {
    const actions = this.sources.actionsOf?.(table);
    const action = actions && findAction(actions, name);
    const problem = action && storedRowProblem(action);
    if (!this.sources.actionsOf)
      problems.add(
        'only a declared rule can use it. Move it into a @Scope, a role rule or a policy.',
      );
    else if (!actions)
      problems.add(
        `${table.name} is not a resource, so it has no rules to follow. Give it some, or write a condition on it.`,
      );
    else if (!action) problems.unknown(`action of ${table.name}`, name, actions.keys());
    else if (problem) problems.add(problem);
    return action?.name ?? name;
  }

  private entrance(
    question: Extract<Question, { type: 'accessingFrom' }>,
    problems: Problems,
  ): Question {
    const isThunk = typeof question.parent === 'function' && !isClass(question.parent);
    const parent = isThunk ? this.sources.tableOf(question.parent()) : undefined;
    const relation = parent?.relations.get(question.path);
    if (!parent)
      problems.add(
        "accessingFrom() takes a function that gives an entity: () => Parent, 'relation'.",
      );
    else if (!relation)
      problems.unknown(`relation of ${parent.name}`, question.path, parent.relations.keys());
    else if (!isRelated(relation.target, this.resource.table)) {
      problems.add(
        `${parent.name}.${relation.path} leads to ${relation.target.name}, not to ${this.resource.table.name}.`,
      );
    }
    return { ...question, relation };
  }
}

function isRelated(a: Table, b: Table): boolean {
  return (
    a === b ||
    [a.inheritance?.descendants.includes(b), b.inheritance?.descendants.includes(a)].includes(true)
  );
}

export function checkRolesField(rolesField: unknown, problems: Problems): void {
  if (rolesField !== undefined && !isNameList([rolesField]))
    problems.add('rolesField must be the name of an attribute of the actor.');
}

export function isNameList(names: readonly unknown[]): boolean {
  return names.length > 0 && names.every((name) => typeof name === 'string' && name !== '');
}
