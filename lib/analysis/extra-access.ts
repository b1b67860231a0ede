import { before, isTrue, or, TRUE, type Node } from '../condition/tree.js';
import { contains } from '../condition/walk.js';
import type { Mask } from '../resource/resource.js';
import { getOrCreate } from '../support/objects.js';
import { allowed, identity, refused, type Claim } from './condition-owner.js';
import type { EffectiveAccess } from './effective-access.js';

/** Whether a mask shows no more of a field than another does. */
export type MaskOrder = (shown: Mask, held: Mask, field: string) => boolean;

/** The default mask shows only whether there is a value, as every mask does. */
const revealsNoMore: MaskOrder = (shown, held) => !shown.custom || shown === held;

/** One effective access held against others. Each list of claims holds where it gives what none of them do. */
export class ExtraAccess {
  constructor(
    private readonly more: EffectiveAccess,
    private readonly less: readonly EffectiveAccess[],
    private readonly maskOrder: MaskOrder = revealsNoMore,
  ) {}

  rows(): Claim[] {
    return this.claims(({ rows }) => rows);
  }

  /** What the action gives besides rows and fields. */
  *extras(): Generator<{ readonly claims: Claim[]; readonly field?: string }> {
    const { type } = this.more.ruling.action;
    // The guard admits a generic action only if no row is needed to decide it.
    if (type === 'generic') yield { claims: this.claims(({ rowless }) => rowless) };
    for (const field of this.more.linkNames) {
      yield { claims: this.claims((effective) => effective.links(field)), field };
    }
    if (type === 'update') yield { claims: this.claims(({ transitions }) => transitions, before) };
  }

  /** Where it may point a relation at a row that cannot be read. */
  references(): { readonly claims: Claim[]; readonly field: string }[] {
    const { action, allows } = this.more.ruling;
    if (action.type !== 'create' && action.type !== 'update') return [];
    const at = action.type === 'update' ? before : undefined;
    return [...new Set(allows.flatMap(({ grant }) => [...(grant.references ?? [])]))].map(
      (field) => ({
        claims: this.claims((effective) => effective.referencing(field), at),
        field,
      }),
    );
  }

  field(field: string): Claim[][] {
    const masked = this.more
      .masks(field)
      .flatMap(({ mask }, index) =>
        this.less.reduce(
          (cases, other) =>
            this.showsLess(other, field, mask).flatMap((less) =>
              cases.map((one) => [...one, ...less]),
            ),
          [showsMask(this.more, field, index)],
        ),
      );
    return [this.claims((effective) => effective.plain(field)), ...masked];
  }

  /** The fields, in sets that all sides treat alike. */
  fieldSets(): string[][] {
    const sets = new Map<string, string[]>();
    for (const field of this.more.fieldNames) {
      const rules = [this.more, ...this.less].map((effective) => effective.ruleOf(field));
      const key = rules.map((rule) => (rule ? identity(rule) : String(rule))).join();
      // Masks, and the values that a create is held to, differ from field to field within a rule.
      const creates = this.more.ruling.action.type === 'create';
      const own = rules.some((rule) => rule && (creates || rule.masks.length > 0)) ? field : '';
      getOrCreate(sets, key + own, (): string[] => []).push(field);
    }
    return [...sets.values()];
  }

  /** Every way of giving more, cheapest first, with the field or relation that it concerns. */
  *all(): Generator<{ readonly claims: Claim[]; readonly field?: string }> {
    yield { claims: this.rows() };
    for (const [field] of this.fieldSets()) {
      if (this.less.every((other) => other.ruleOf(field) === undefined)) continue;
      for (const claims of this.field(field)) yield { claims, field };
    }
    yield* this.extras();
    yield* this.references();
  }

  /** The ways in which one side can show less of a field than this mask does. */
  private showsLess(effective: EffectiveAccess, field: string, mask: Mask): Claim[][] {
    const masks = effective.masks(field);
    const isEnough = masks.map((held) => this.maskOrder(mask, held.mask, field));
    const enough = masks.filter((_held, index) => isEnough[index]).map(({ rows }) => rows);
    const comesFirst = [...masks.keys()].filter(
      (at) => !isEnough[at] && isEnough.includes(true, at),
    );
    return [
      [refused(effective.owner, or(effective.plain(field), ...enough))],
      ...comesFirst.map((index) => showsMask(effective, field, index)),
    ];
  }

  private claims(
    pick: (effective: EffectiveAccess) => Node,
    at = (node: Node): Node => node,
  ): Claim[] {
    const { more, less } = this;
    const claims = [
      allowed(more.owner, pick(more)),
      ...less.map((other) => refused(other.owner, pick(other))),
    ];
    const nodes = claims.map(({ node }) => node);
    const speaksOfChange = at === before || nodes.some(asksAboutChange);
    const limits = speaksOfChange ? more.limitsOnChange(nodes, at) : TRUE;
    return isTrue(limits) ? claims : [...claims, allowed(more.owner, limits)];
  }
}

function showsMask(effective: EffectiveAccess, field: string, index: number): Claim[] {
  const rows = effective.masks(field).map((mask) => mask.rows);
  const preferred = or(effective.plain(field), ...rows.slice(0, index));
  return [allowed(effective.owner, rows[index]), refused(effective.owner, preferred)];
}

function asksAboutChange(node: Node): boolean {
  return contains(node, (inner) => inner.kind === 'fact' && inner.fact.type === 'changing');
}
