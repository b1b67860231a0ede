import { uncappedRule, type FieldRule } from '../access/ruling/field-rules.js';
import { rowsOf, type Ruling } from '../access/ruling/ruling.js';
import { branchesAbout } from '../access/write/constraints.js';
import {
  all,
  and,
  any,
  before,
  FALSE,
  not,
  or,
  strict,
  TRUE,
  type Node,
} from '../condition/tree.js';
import { ownColumns, visit } from '../condition/walk.js';
import { ask } from '../policy/question.js';
import type { Mask } from '../resource/resource.js';
import { getOrCreate } from '../support/objects.js';
import { askedIn } from './open-questions.js';
import { identity, type Identify, type ConditionOwner } from './condition-owner.js';

export interface EffectiveAccessOptions {
  readonly who?: string;
  readonly identify?: Identify;
  /** Puts in whatever values are known. */
  readonly bind?: (node: Node) => Node;
}

/** All that one ruling gives, as conditions that can be compared with another's. */
export class EffectiveAccess {
  readonly owner: ConditionOwner;
  readonly rows: Node;
  private readonly bind: (node: Node) => Node;
  private readonly bound = new Map<Node, Node>();

  constructor(
    readonly ruling: Ruling,
    { who = 'actor', identify = identity, bind = (node) => node }: EffectiveAccessOptions = {},
  ) {
    const { resource, action } = ruling;
    const specialize = (node: Node): Node => bind(ruling.specialize(node));
    this.owner = { label: `${who} ${action.name}`, resource, identify, specialize };
    this.bind = (node) => getOrCreate(this.bound, node, () => bind(node));
    this.rows = this.bind(ruling.rows);
  }

  /** The fields that the action reads or writes. A read always shows the primary key. */
  get fieldNames(): string[] {
    const { resource, action } = this.ruling;
    return action.type === 'delete' || action.type === 'generic' ? [] : [...resource.fields.keys()];
  }

  /** The relations whose links the action can change. */
  get linkNames(): string[] {
    return [...this.ruling.links.keys()];
  }

  /** Fields with the same result are treated alike. `null` is a field that the resource lacks. */
  ruleOf(field: string): FieldRule | undefined | null {
    if (!this.ruling.resource.fields.has(field)) return null;
    return this.ruling.fields.find(({ fields }) => fields.some(({ name }) => name === field));
  }

  /** The rows on which a field is read as it is or, for a write, may be changed. */
  plain(field: string): Node {
    const rule = this.ruleOf(field);
    if (!rule) return rule === null ? FALSE : this.rows;
    return and(this.rows, or(this.bind(rule.plain), this.pinned(field)));
  }

  /** Each mask on a field with its rows. Unless the field is plain, the first that holds shows. */
  masks(field: string): { readonly mask: Mask; readonly rows: Node }[] {
    const masks = this.ruleOf(field)?.masks ?? [];
    return masks.map(({ mask, when }) => ({ mask, rows: and(this.rows, this.bind(when)) }));
  }

  links(path: string): Node {
    const { links, allows, bypassed, resource, needsGrant } = this.ruling;
    const rule = links.get(path);
    if (rule) return and(this.rows, this.bind(rule));
    // Children are rows with rules of their own, and a share gives no say over who owns its row.
    if (!resource.ownership.has(path)) return this.rows;
    const free = allows.filter(({ grant }) => !grant.instance);
    const open = needsGrant ? or(bypassed, rowsOf(free)) : this.ruling.admittedBy(free);
    return and(this.rows, this.bind(open));
  }

  /** The writes that may point a relation at a row that cannot be read. */
  referencing(path: string): Node {
    const rows = this.ruling.action.type === 'update' ? before(this.rows) : this.rows;
    return and(rows, this.bind(this.ruling.referencing(path)));
  }

  /** The rows on which a bypass lifts every other rule. */
  get bypassed(): Node {
    return and(this.rows, this.bind(this.ruling.bypassed));
  }

  /** `rows`, where they can be decided without a row. */
  get rowless(): Node {
    return this.bind(strict(this.ruling.rows));
  }

  /** The pairs of a stored and an updated row that an update may join. */
  get transitions(): Node {
    return and(before(this.rows), this.bind(this.ruling.after));
  }

  /** That an update changes nothing but what it may, as far as these conditions care. */
  limitsOnChange(nodes: readonly Node[], at: (node: Node) => Node): Node {
    const { resource, action } = this.ruling;
    if (action.type !== 'update') return TRUE;
    const fields = new Set<string>();
    const links = new Set<string>();
    for (const node of nodes) {
      visit(node, (inner, depth) => {
        const asked = inner.kind === 'fact' ? askedIn(inner.fact) : undefined;
        if (asked?.type === 'changing') {
          for (const { field } of asked.columns ?? []) fields.add(field);
          for (const path of asked.links ?? []) links.add(path);
        }
        if (inner.kind !== 'exists' || depth > 0) return;
        if (inner.relation.keys.length === 0) links.add(inner.relation.path);
        const keys = inner.relation.keys.map(({ own }) => own);
        for (const { field } of [...keys, ...resource.table.primary]) fields.add(field);
      });
      for (const { field } of ownColumns(node)) fields.add(field);
    }
    const limits = [...links].map((path) =>
      or(not(ask({ type: 'changing', field: path })), at(this.links(path))),
    );
    for (const field of fields) {
      const columns = resource.fields.get(field)?.columns ?? [];
      if (columns.some(({ managed }) => managed && managed !== 'generated')) continue;
      limits.push(or(not(ask({ type: 'changing', field, columns })), at(this.plain(field))));
    }
    return and(...limits);
  }

  /** Where a create may set a field that is not open, because a grant or a policy fixes its value. */
  private pinned(field: string): Node {
    const { action, appliedPolicies, ceilings, resource } = this.ruling;
    if (action.type !== 'create') return FALSE;
    const pinnedBy = ({ allows, needsGrant }: Ruling): Node => {
      const conditions = [
        ...(needsGrant ? allows : []).map(({ rows }) => rows),
        ...appliedPolicies
          .filter(({ policy }) => policy.kind === 'policy')
          .map(({ holds }) => holds),
      ];
      return any(conditions.map((node) => pinning(this.bind(node), field)));
    };
    if (ceilings.length === 0) return pinnedBy(this.ruling);
    return all(
      [this.ruling, ...ceilings].map((side) =>
        or(this.bind(uncappedRule(side, resource.fields.get(field)!).plain), pinnedBy(side)),
      ),
    );
  }
}

/** The branches of a condition that give a field one value. */
function pinning(condition: Node, field: string): Node {
  return branchesAbout(condition, (node) => {
    const isEquality = node.kind === 'null' || ('op' in node && node.op === 'eq');
    return isEquality && 'column' in node && node.column.field === field;
  });
}
