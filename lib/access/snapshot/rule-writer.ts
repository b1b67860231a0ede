import type {
  ColumnData,
  ColumnPathData,
  KeyPath,
  RelationData,
  RuleData,
  ValueData,
} from '../../client/format.js';
import { compile } from '../../condition/evaluate.js';
import {
  sameColumn,
  type Column,
  type Relation,
  type Table,
  type Value,
} from '../../condition/schema.js';
import { nullLookalike } from '../../condition/transformer.js';
import { equals, type ColumnPath, type Node, type NodeOf } from '../../condition/tree.js';
import { questionOf } from '../../policy/question.js';
import type { Caller } from '../decision/caller.js';
import type { Decision } from '../decision/decision.js';
import { defaultsOf, filledWith, type Default } from '../decision/defaults.js';
import { expiryOf, type Expiry } from './bound-action.js';
import { isRowKey, listedValues, type HiddenIds } from './hidden-ids.js';
import {
  isPadded,
  isTransformedInJson,
  jsonValueOf,
  ownPlaces,
  placesOf,
  relationsBy,
  showsNull,
  typeOfHeld,
} from './json-shape.js';
import { sightOf } from './reads.js';
import { allOf, anyOf, doubtIf, given, negated, UNKNOWN } from './rule-data.js';

type Leaf = NodeOf<'null' | 'compare' | 'in' | 'has'>;

const NEVER_KNOWN: ColumnData = { type: 'opaque', at: [] };

/** Undecidable on a row that may have been cut down to its key, as an unreadable one is. */
export function doubtIfKeyOnly(caller: Caller, table: Table): RuleData {
  const shown = [...table.columns.values()].filter(
    (column) => !column.primary && sightOf(caller, column) === 'value',
  );
  return doubtIf(negated(given(shown.flatMap(ownPlaces))));
}

/** Writes the trees of one decision, leaving out what the caller's rows cannot decide. */
export class RuleWriter {
  private readonly caller: Caller;
  private readonly creates: boolean;
  private readonly defaults: readonly Default[];

  /** `creatable` names the fields that a new row may be given, readable or not. */
  constructor(
    private readonly decision: Decision,
    private readonly hiddenIds: HiddenIds,
    private readonly creatable: readonly string[] = [],
  ) {
    const { caller, ruling } = decision;
    this.caller = caller;
    this.creates = ruling.action.type === 'create';
    this.defaults = this.creates ? defaultsOf(caller, ruling.resource) : [];
  }

  /** `depth` counts the enclosing relation filters. */
  write(node: Node, depth = 0): RuleData {
    switch (node.kind) {
      case 'const':
        return node.value;
      case 'and':
      case 'or':
        return (node.kind === 'and' ? allOf : anyOf)(
          ...node.items.map((item) => this.write(item, depth)),
        );
      case 'not':
        return negated(this.write(node.item, depth));
      case 'null':
      case 'compare':
      case 'in':
      case 'has':
        return depth === 0 ? this.orDefault(node) : this.leaf(node, false);
      case 'columns': {
        const [left, right] = [node.left, node.right].map((path) => this.path(path, depth));
        return left && right ? ['columns', left, node.op, right] : UNKNOWN;
      }
      case 'exists': {
        const where = this.write(node.where, depth + 1);
        const relation = this.relation(node.relation, depth === 0);
        if (where === false) return false;
        if (!relation || (where === UNKNOWN && relation.keys.length === 0)) return UNKNOWN;
        return ['exists', relation, where];
      }
      case 'fact': {
        const expiry = expiryOf(node);
        return expiry ? this.expiry(expiry, depth === 0) : this.changing(node);
      }
      default:
        return UNKNOWN;
    }
  }

  /** A value that the caller never gets is of no use, and the snapshot would give its rule away. */
  private isUsable(column: Column, isOwn: boolean): boolean {
    const sight = sightOf(this.caller, column);
    if (sight === 'value' || sight === 'mask') return sight === 'value';
    const isCreatable = this.creates && this.creatable.includes(column.field);
    return isOwn && (sight === 'no rows' || isCreatable);
  }

  /** Where a loaded relation repeats a foreign key. */
  private relatedPlaces(column: Column): KeyPath[] {
    // What its collation takes for the same key may be spelt otherwise there.
    if (column.transformed || (column.loose && !column.spelledBy)) return [];
    return relationsBy(column).flatMap(({ relation, referenced }) => {
      if (referenced.transformed || !this.isUsable(referenced, false)) return [];
      const keys = ownPlaces(referenced);
      const places = placesOf(relation.table, relation.storedAt);
      return places.flatMap((place) => keys.map((key) => [...place, ...key]));
    });
  }

  private column(column: Column, isOwn: boolean): ColumnData | undefined {
    if (!this.isUsable(column, isOwn) || !showsNull(column)) return undefined;
    const { type } = column;
    const own = column.spelledBy ? [] : ownPlaces(column);
    const related = this.relatedPlaces(column);
    if (own.length + related.length === 0) return undefined;
    // JSON makes `null` of infinity and of an invalid date.
    const isNeverNull = !column.nullable && (type === 'float' || type === 'timestamp');
    const unlessNull = isNeverNull ? [...related, ...own] : related;
    return {
      type,
      at: isNeverNull ? [] : own,
      ...(unlessNull.length > 0 && { unlessNull }),
      ...(isPadded(column) && { padded: true }),
    };
  }

  private relation(relation: Relation, isOwn: boolean): RelationData | undefined {
    const at = placesOf(relation.table, relation.storedAt);
    if (at.length === 0) return undefined;
    const { deleteDate } = relation.target;
    const plain = (column: Column, own: boolean): ColumnData | undefined =>
      nullLookalike(column) === undefined ? this.column(column, own) : undefined;
    return {
      at,
      many: relation.many,
      keys: relation.keys.flatMap(({ own }) => (own.hasProperty && plain(own, isOwn)) || []),
      ...(deleteDate && { deleteDate: plain(deleteDate, false) ?? NEVER_KNOWN }),
    };
  }

  private path({ up, hops, column }: ColumnPath, depth: number): ColumnPathData | undefined {
    const isOwn = up === depth;
    const relations = hops.flatMap((hop, index) => this.relation(hop, isOwn && index === 0) ?? []);
    const data = this.column(column, isOwn && hops.length === 0);
    if (!data || isTransformedInJson(column) || column.parse || relations.length < hops.length)
      return undefined;
    return { up, hops: relations, column: data };
  }

  /** Whether a new row says anything of a column, so that it gets no default. */
  private isGiven(column: Column): RuleData {
    const own = ownPlaces(column);
    const related = relationsBy(column).flatMap(({ relation: { table, path, storedAt } }) =>
      // A new row may hold a lazy relation under its own name.
      [...new Set([storedAt.join('.'), path])].map((one) => placesOf(table, one.split('.'))),
    );
    const isKnown = [...related, ...(column.hasProperty ? [own] : [])].every(
      (places) => places.length > 0,
    );
    return isKnown ? given([...own, ...related.flat()]) : UNKNOWN;
  }

  private orDefault(node: Leaf): RuleData {
    const rule = this.leaf(node, true);
    const isFor = ({ column }: { column: Column }): boolean => sameColumn(column, node.column);
    const filling = this.defaults.filter(isFor);
    const { defaults } = this.decision.ruling.resource;
    if (filling.length === 0 || defaults.find(isFor)?.reference?.source === 'now') return rule;
    if (!this.isUsable(node.column, true)) return rule;
    const isGiven = this.isGiven(node.column);
    const byDefault = compile(node)(filledWith({}, filling)) ?? UNKNOWN;
    return anyOf(allOf(isGiven, rule), allOf(negated(isGiven), byDefault));
  }

  private leaf(node: Leaf, isOwn: boolean): RuleData {
    const { column } = node;
    if (column.spelledBy) {
      const own = this.leaf(
        { kind: 'null', column: Object.getPrototypeOf(column) as Column },
        isOwn,
      );
      return node.kind === 'null' ? own : allOf(negated(own), this.comparison(node, isOwn));
    }
    if (node.kind !== 'null') return this.comparison(node, isOwn);
    const lookalike = nullLookalike(column);
    if (lookalike !== undefined)
      return doubtIf(this.leaf(equals(column, lookalike) as Leaf, isOwn));
    const data = this.column(column, isOwn);
    return data ? ['null', data] : UNKNOWN;
  }

  private comparison(node: NodeOf<'compare' | 'in' | 'has'>, isOwn: boolean): RuleData {
    const { column } = node;
    const data = this.column(column, isOwn);
    if (!data || column.parse) return UNKNOWN;
    if (node.kind === 'has') return this.has(node, data);
    const listed = listedValues(node);
    const all = listed ? [...listed] : [(node as NodeOf<'compare'>).value];
    const hidden = listed && this.hiddenIds.get(column);
    const kept = all.filter((value) => !hidden?.has(value));
    const test = kept.length > 0 && this.test(node, data, kept);
    if (kept.length === all.length) return test;
    // A new row's key may be one of those that were left out, and so may anything of an unread row.
    const isNewKey = this.creates && isOwn && isRowKey(this.caller, column);
    // In report mode, an unreadable row arrives whole and looks like any other.
    const resources = [
      this.decision.ruling.resource,
      this.caller.registry.resourceOf(column.table.target),
    ];
    const isReported = resources.some((resource) => resource?.mode === 'report');
    return anyOf(
      test,
      isNewKey || isReported ? UNKNOWN : doubtIfKeyOnly(this.caller, column.table),
    );
  }

  private test(node: NodeOf<'compare' | 'in'>, data: ColumnData, stored: Value[]): RuleData {
    const { column } = node;
    const values = stored.flatMap((value) => jsonValueOf(column, value) ?? []);
    if (values.length < stored.length) return UNKNOWN;
    const isTransformed = isTransformedInJson(column);
    const type = isTransformed ? typeOfHeld(values[0]) : data.type;
    if (isTransformed) {
      const isOrdered = node.kind === 'compare' && node.op !== 'eq';
      const isMixed = values.some((value) => typeOfHeld(value) !== type);
      const isNumeric = type === 'float' && ['integer', 'decimal', 'float'].includes(column.type);
      if (isMixed || (isOrdered && !isNumeric)) return UNKNOWN;
    }
    return node.kind === 'in'
      ? ['in', { ...data, type }, values]
      : ['compare', { ...data, type }, node.op, values[0]];
  }

  private has({ column, values }: NodeOf<'has'>, data: ColumnData): RuleData {
    if (column.transformed) return UNKNOWN;
    const list = column.list!;
    const { item } = list;
    // Text with commas has no empty item, whatever the entity holds.
    const storable = [...values].filter((value) =>
      list.itemsOf([item.uncast(value)])?.includes(value),
    );
    const items: ColumnData = {
      ...data,
      type: item.type,
      ...(isPadded(item) && { padded: true }),
      ...(list.itemsOf(['a,b'])?.length === 2 && { commas: true }),
    };
    const asked = storable.map((value) => jsonValueOf(item, value) as ValueData);
    return asked.length > 0 && ['has', items, asked];
  }

  private expiry({ at }: Expiry, isOwn: boolean): RuleData {
    const now = this.caller.now.getTime();
    const clock: ColumnData = { type: 'timestamp', at: [], clock: now };
    if (at === undefined) return UNKNOWN;
    if (typeof at === 'number') return doubtIf(['compare', clock, 'gte', at]);
    const column = isTransformedInJson(at) ? undefined : this.column(at, isOwn);
    if (!column) return UNKNOWN;
    const here = (data: ColumnData): ColumnPathData => ({ up: 0, hops: [], column: data });
    return doubtIf(
      allOf(['compare', column, 'gte', now], ['columns', here(column), 'lte', here(clock)]),
    );
  }

  /** As for `access.can`: a create sets what the record holds, and an update changes nothing. */
  private changing(node: Node): RuleData {
    const question = questionOf(node)!;
    if (question.type !== 'changing') return UNKNOWN;
    if (!this.creates) return false;
    const { relations } = this.decision.ruling.resource.table;
    const links = (question.links ?? []).map((path) => {
      const places = placesOf(relations.get(path)!.table, relations.get(path)!.storedAt);
      return places.length > 0 ? doubtIf(given(places)) : UNKNOWN;
    });
    const columns = question.columns!.map((column) => {
      if (!this.isUsable(column, true)) return UNKNOWN;
      const isGiven = this.isGiven(column);
      const isFilled = this.defaults.some((one) => sameColumn(one.column, column));
      const isSet = given([...ownPlaces(column), ...this.relatedPlaces(column)]);
      const isPlain = relationsBy(column).length === 0;
      if (isPlain) return isFilled || isGiven;
      return anyOf(isSet, doubtIf(isGiven), isFilled && negated(isGiven));
    });
    return anyOf(...links, ...columns);
  }
}
