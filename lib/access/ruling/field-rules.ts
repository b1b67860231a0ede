import { linkPaths } from '../../condition/schema.js';
import { same, simplify } from '../../condition/simplify.js';
import {
  all,
  and,
  any,
  before,
  constant,
  FALSE,
  isFalse,
  isTrue,
  not,
  or,
  TRUE,
  type Node,
} from '../../condition/tree.js';
import { ask } from '../../policy/question.js';
import { foldSteps } from '../../policy/compiled-policy.js';
import type { Field, Mask, NamedFieldGroup } from '../../resource/resource.js';
import { groupBy } from '../../support/objects.js';
import type { Ruling, Term } from './ruling.js';

/** Fields that are treated alike. The conditions speak only of rows that are permitted at all. */
export interface FieldRule {
  readonly fields: readonly Field[];
  /** Where they can be read or, for a write action, changed. */
  readonly plain: Node;
  /** Where else they show a mask. The first that holds is used. */
  readonly masks: readonly { readonly mask: Mask; readonly when: Node }[];
}

function tiesToOwner({ action, resource }: Ruling, name: string): boolean {
  return action.type === 'update' && resource.ownership.has(name);
}

/** Where an allow lets a field be read plainly or, for a write, changed. */
function opens(ruling: Ruling, { grant }: Term, field: string): Node {
  const { opening } = grant;
  // A share passes on the say over who belongs to a row only through a group that spells that out.
  const isLink = !ruling.resource.fields.has(field);
  if (isLink && grant.instance && tiesToOwner(ruling, field))
    return constant(
      (opening as NamedFieldGroup | undefined)?.named.has(field) === true &&
        opening!.plain.has(field),
    );
  if (opening) {
    if (ruling.action.type !== 'read' && opening.masked.has(field)) return TRUE;
    return ruling.specialize(opening.plain.get(field) ?? FALSE);
  }
  // Whoever a row is shared with must not be able to take it over.
  return grant.instance && tiesToOwner(ruling, field) ? FALSE : TRUE;
}

/**
 * An allow that cannot change who owns a row does not vouch for such a change either. Otherwise an
 * owner could share a row with herself, move it by her own grant, and pass afterwards by the share.
 */
export function keepsOwner(ruling: Ruling, term: Term): Node {
  const fields = [...ruling.resource.fields.values()].filter(({ name }) =>
    tiesToOwner(ruling, name),
  );
  return all(
    fields.map(({ name, columns }) => {
      const open = opens(ruling, term, name);
      if (isTrue(open)) return TRUE;
      // Where no other allow opens the field, its limit decides, with the exemptions for server code.
      const byOthers = any(
        ruling.allows
          .filter((other) => other !== term)
          .map((other) => and(other.rows, opens(ruling, other, name))),
      );
      return or(
        before(or(open, not(byOthers))),
        not(ask({ type: 'changing', field: name, columns })),
      );
    }),
  );
}

/** What a ruling makes of a field, apart from its ceilings. */
export function uncappedRule(ruling: Ruling, field: Field): FieldRule {
  const { name } = field;
  const { allows, fieldDenies, resource, bypassed } = ruling;
  const unrestricted = and(
    not(
      any(fieldDenies.filter(({ grant }) => grant.group!.listed.has(name)).map(({ rows }) => rows)),
    ),
    all(
      resource.fieldPolicies
        .filter((policy) => policy.fields.has(name))
        .map((policy) => ruling.specialize(foldSteps(policy.steps))),
    ),
  );
  const openings = allows.map((term) => opens(ruling, term, name));
  const everyAllowOpens = !ruling.needsGrant || (allows.length > 0 && openings.every(isTrue));
  let opened = everyAllowOpens
    ? TRUE
    : any(allows.map(({ rows }, index) => and(rows, openings[index])));
  // A policy opens every field, but one that only consults a share gives no more than the share.
  if (!ruling.needsGrant && tiesToOwner(ruling, name)) {
    opened = ruling.admittedBy(
      allows.filter(({ grant }, index) => !grant.instance || isTrue(openings[index])),
    );
  }
  const masking =
    everyAllowOpens || ruling.action.type !== 'read'
      ? []
      : allows.filter(({ grant }) => grant.opening?.masked.has(name));
  return {
    fields: [field],
    plain: simplify(or(bypassed, and(opened, unrestricted))),
    masks: [...groupBy(masking, ({ grant }) => grant.opening!.masked.get(name)!)]
      .sort(([a], [b]) => a.rank - b.rank)
      .map(([mask, terms]) => ({
        mask,
        when: simplify(and(any(terms.map(({ rows }) => rows)), unrestricted)),
      })),
  };
}

/** What two rules both show. Of two masks, only the default one is known to show no more than the other. */
function lesser(a: FieldRule, b: FieldRule): FieldRule {
  const both = a.masks.flatMap((one) =>
    b.masks.flatMap((other) => {
      const mask = [one.mask, other.mask].find(
        ({ custom }) => !custom || one.mask.custom === other.mask.custom,
      );
      return mask ? { mask, when: and(one.when, other.when) } : [];
    }),
  );
  const masks = [
    ...a.masks.map(({ mask, when }) => ({ mask, when: and(when, b.plain) })),
    ...b.masks.map(({ mask, when }) => ({ mask, when: and(when, a.plain) })),
    ...both,
  ];
  return {
    fields: a.fields,
    plain: simplify(and(a.plain, b.plain)),
    masks: masks.filter(({ when }) => !isFalse(when)),
  };
}

function ruleFor(ruling: Ruling, field: Field): FieldRule {
  return ruling.ceilings.reduce(
    (rule, ceiling) => lesser(rule, uncappedRule(ceiling, field)),
    uncappedRule(ruling, field),
  );
}

export function isSameRule(a: FieldRule, b: FieldRule): boolean {
  return (
    same(a.plain, b.plain) &&
    a.masks.length === b.masks.length &&
    a.masks.every(
      ({ mask, when }, index) => mask === b.masks[index].mask && same(when, b.masks[index].when),
    )
  );
}

/** Joins rules that say the same, and drops those that limit nothing. */
export function mergeFieldRules(rules: Iterable<FieldRule>): FieldRule[] {
  const merged: FieldRule[] = [];
  for (const rule of rules) {
    if (isTrue(rule.plain)) continue;
    const index = merged.findIndex((other) => isSameRule(rule, other));
    if (index < 0) merged.push(rule);
    else merged[index] = { ...rule, fields: [...merged[index].fields, ...rule.fields] };
  }
  return merged;
}

export function buildFieldRules(ruling: Ruling): FieldRule[] {
  // The primary key is always visible, but changing it is a change like any other.
  const fields = [...ruling.resource.fields.values()].filter(
    (field) => !field.primary || ruling.action.type === 'update',
  );
  return mergeFieldRules(fields.map((field) => ruleFor(ruling, field)));
}

/** By many-to-many relation: where, among permitted rows, a write may change its links. */
export function buildLinkRules(ruling: Ruling): Map<string, Node> {
  const { action, resource } = ruling;
  const paths =
    action.type === 'create' || action.type === 'update' ? linkPaths(resource.table) : [];
  return new Map(
    paths.map((name) => [
      name,
      ruleFor(ruling, { name, segments: name.split('.'), columns: [], primary: false }).plain,
    ]),
  );
}
