import { sameColumn, type Column, type Relation } from '../../condition/schema.js';
import {
  all,
  and,
  any,
  before,
  FALSE,
  isFalse,
  isTrue,
  or,
  type Node,
} from '../../condition/tree.js';
import { contains } from '../../condition/walk.js';
import type { CompiledPolicy } from '../../policy/compiled-policy.js';
import { questionOf } from '../../policy/question.js';
import type { Grant } from '../../resource/resource.js';
import { uncappedRule } from '../ruling/field-rules.js';
import { isSameRelation, type Ruling } from '../ruling/ruling.js';
import type { Planner } from './planner.js';

/** The branches of a condition that test what `isAbout` looks for. */
export function branchesAbout(node: Node, isAbout: (leaf: Node) => boolean): Node {
  if (node.kind !== 'and' && node.kind !== 'or') return isAbout(node) ? node : FALSE;
  const branches = any(node.items.map((item) => branchesAbout(item, isAbout)));
  return node.kind === 'or' || isFalse(branches) ? branches : and(node, branches);
}

function fixes(leaf: Node, column: Column, orLists: boolean): boolean {
  if (leaf.kind === 'columns')
    return (
      orLists &&
      leaf.op === 'eq' &&
      leaf.left.hops.length === 0 &&
      sameColumn(leaf.left.column, column)
    );
  if (!('column' in leaf) || !sameColumn(leaf.column, column)) return false;
  return (
    leaf.kind === 'null' ||
    (leaf.kind === 'compare' && leaf.op === 'eq') ||
    (orLists && leaf.kind === 'in')
  );
}

/** Where the admitting grant or a policy already says something about a column or a relation. */
function constrained(
  planner: Planner,
  key: unknown,
  isAbout: (leaf: Node, rule: Grant | CompiledPolicy) => boolean,
  ruling: Ruling = planner.decision.ruling,
): Node {
  const { decision, creates } = planner;
  const byGrants = (): Node[] =>
    ruling.allows.map((term) => {
      const written = decision.bind(creates ? term.rows : ruling.afterOf(term));
      const about = branchesAbout(written, (leaf) => isAbout(leaf, term.grant));
      return creates || isFalse(about) ? about : and(before(decision.bind(term.rows)), about);
    });
  const byPolicies = (): Node[] =>
    decision.ruling.appliedPolicies
      .filter(({ policy }) => policy.kind === 'policy')
      .map(({ policy, holds }) =>
        branchesAbout(decision.bind(holds), (leaf) => isAbout(leaf, policy)),
      );
  return planner.remember(key, () =>
    any([...(ruling.needsGrant ? byGrants() : []), ...byPolicies()]),
  );
}

/** Where the rules leave the caller no choice of value. Each ceiling must open the field or pin it too. */
export function pinned(planner: Planner, column: Column): Node {
  const { decision, resource } = planner;
  const { ruling } = decision;
  const isAbout = (leaf: Node, rule: Grant | CompiledPolicy): boolean =>
    fixes(leaf, column, 'instance' in rule && rule.instance);
  if (ruling.ceilings.length === 0) return constrained(planner, `pinned ${column.path}`, isAbout);
  const field = resource.fields.get(column.field)!;
  return all(
    [ruling, ...ruling.ceilings].map((side, index) =>
      or(
        planner.remember(`open ${index} ${field.name}`, () =>
          decision.bind(uncappedRule(side, field).plain),
        ),
        constrained(planner, `pinned ${index} ${column.path}`, isAbout, side),
      ),
    ),
  );
}

/** Whether a rule asks `permitted()` of a relation. That says which rows, even where it comes to all. */
function follows(rule: Grant | CompiledPolicy, relation: Relation): boolean {
  const declared = 'steps' in rule ? rule.steps.map(({ check }) => check) : [rule.write];
  const asks = (node: Node, depth: number): boolean =>
    depth === 0 &&
    node.kind === 'exists' &&
    isSameRelation(node.relation, relation) &&
    contains(node.where, (inner) => questionOf(inner)?.type === 'permitted');
  return declared.some((node) => contains(node, asks));
}

/** Where the rules themselves say which rows a foreign key may point to. */
export function steered(planner: Planner, relation: Relation): Node {
  const isAboutTarget = (leaf: Node, rule: Grant | CompiledPolicy): boolean =>
    leaf.kind === 'exists' &&
    isSameRelation(leaf.relation, relation) &&
    (!isTrue(leaf.where) || follows(rule, relation));
  return or(
    constrained(planner, relation, isAboutTarget),
    all(
      relation.keys.map(({ own }) => constrained(planner, own, (leaf) => fixes(leaf, own, true))),
    ),
  );
}

/** Where the admitting grant lists a relation in `references`. */
export function referenced(planner: Planner, { path }: Relation): Node {
  const { decision } = planner;
  return planner.remember(`references ${path}`, () =>
    decision.bind(decision.ruling.referencing(path)),
  );
}
