import { types } from 'node:util';
import { casterFor } from '../../condition/cast.js';
import { castOperand } from '../../condition/operand-value.js';
import type { Column, Value } from '../../condition/schema.js';
import type { Reference } from '../../condition/syntax.js';
import { getOrCreate } from '../../support/objects.js';
import { literalOf, YES, type Literal, type Model } from '../sat/circuit.js';
import { castKey, heldValue } from './casts.js';
import { familyOf, isFraction, samplesOf, toPoint, type Family } from './domains.js';
import type { Problem } from './problem.js';
import type { Scalar } from './scalars.js';
import { normalizeTemporal } from '../../support/temporal.js';

const KINDS = ['missing', 'null', 'boolean', 'number', 'string', 'date', 'list', 'other'] as const;

/** What sort of thing a reference holds. A number that has lost digits counts as `other`. */
export type Kind = (typeof KINDS)[number];

export function kindOf(raw: unknown): Kind {
  if (raw === undefined || raw === null) return raw === null ? 'null' : 'missing';
  if (typeof raw === 'boolean') return 'boolean';
  if (Array.isArray(raw) || types.isSet(raw)) return 'list';
  if (types.isDate(raw)) return casterFor('timestamp')(raw) === undefined ? 'other' : 'date';
  if (casterFor('text')(raw) === undefined) return 'other';
  return typeof raw === 'string' ? 'string' : 'number';
}

/** The kinds that can be cast to a family, the usual one first, and those that always can. */
const CASTS: Record<Family, { readonly from: Kind[]; readonly always: Kind[] }> = {
  decimal: { from: ['number', 'string', 'other'], always: [] },
  float: { from: ['number', 'string', 'other'], always: [] },
  text: { from: ['string', 'number'], always: ['string', 'number'] },
  uuid: { from: ['string'], always: [] },
  boolean: { from: ['boolean', 'number', 'string'], always: ['boolean'] },
  timestamp: { from: ['date', 'string'], always: ['date'] },
  date: { from: ['string', 'date'], always: [] },
  time: { from: ['string', 'date'], always: ['date'] },
  binary: { from: ['other'], always: [] },
};

const BOOLEANS = [true, 1, '1', 'true', false, 0, '0', 'false'];
const HUGE = 1e20;
const STOCK = [undefined, null, ...BOOLEANS, 2, 3, '2', 'a', 'b', new Date(0), [], {}];

/** A reference as one way of casting sees it. */
export interface View {
  /** The cast succeeds. */
  readonly present: Literal;
  readonly scalar: Scalar;
}

interface Casting extends View {
  cast(raw: unknown): Value | undefined;
  uncast(point: Value): unknown;
}

function uncast(family: Family, point: Value): unknown {
  if (family === 'timestamp') return new Date(point as number);
  if (family === 'binary') return Buffer.from(point as string, 'hex');
  const isExact = family === 'decimal' && casterFor(family)(Number(point)) === point;
  return isExact && Math.abs(Number(point)) <= Number.MAX_SAFE_INTEGER ? Number(point) : point;
}

/** The numbers, if any, that read as this text. */
function numbersWritten(text: string): unknown[] {
  const bigints = /^-?[1-9]\d{14,}$/.test(text) ? [BigInt(text)] : [];
  return Number.isFinite(Number(text)) && String(Number(text)) === text
    ? [Number(text), ...bigints]
    : bigints;
}

/**
 * A reference whose value is open. Each type that it is compared as gets a view of its own; the
 * views are tied together only by what is certain, so that a proof holds for every real value.
 */
export class ValueSymbol {
  private readonly rungs: Literal[];
  private readonly kinds: Literal[] = [];
  private readonly views = new Map<string, Casting>();
  /** Whether a number is written as an integer: `'5.0'` is 5 to a decimal, and nothing to one. */
  private plainDigits?: Literal;
  private kindMatters = false;

  constructor(
    private readonly problem: Problem,
    readonly reference: Reference,
  ) {
    this.rungs = problem.circuit.ladder(KINDS.length);
  }

  /** Whether it is of one of these kinds, for a condition that depends on it. */
  is(...kinds: Kind[]): Literal {
    this.kindMatters = true;
    return this.ofKind(kinds);
  }

  /** As `is(…)` casts it. */
  as(family: Family): View {
    const view = this.standard(family);
    if (family === 'decimal') view.scalar.fractional = true;
    return view;
  }

  /** As a column casts it. */
  against(column: Column): View {
    const { circuit, scalars } = this.problem;
    const family = familyOf(column.type)!;
    if (castKey(column) !== '') return this.custom(column, family);
    if (column.type !== 'integer' && column.type !== 'enum') return this.as(family);
    const { present, scalar } = this.standard(family);
    const fits =
      column.type === 'enum'
        ? [scalars.among(scalar, column.enumValues!)]
        : [scalars.isWhole(scalar), (this.plainDigits ??= circuit.variable())];
    const castable = circuit.and([present, ...fits]);
    this.problem.wish('natural', castable);
    return { present: castable, scalar };
  }

  /** Whether every view sees what it would see of this value. */
  holds(value: unknown): Literal {
    const raw = normalizeTemporal(value);
    const { circuit, scalars } = this.problem;
    const seen = [...this.views.values()].flatMap(({ present, scalar, cast }) => {
      const point = cast(raw);
      return point === undefined ? -present : [present, scalars.compare(scalar, 'eq', point)];
    });
    const digits = this.digitsOf(raw);
    return circuit.and([this.ofKind([kindOf(raw)]), digits ?? YES, ...seen]);
  }

  /** Ties the views together, once all of them are known. */
  close(): void {
    const { circuit } = this.problem;
    const views = [...this.views.values()];
    const constants = views.map(({ scalar }) => [...scalar.group.constants]);
    if (views.length === 1) this.problem.wish('natural', views[0].present);
    if (views.length > 1 || this.kindMatters) this.tie();
    if (views.length < 2) return;
    const pool = views.flatMap((view, index) =>
      samplesOf(view.scalar.family, constants[index]).map(view.uncast),
    );
    const options = [...new Set([...pool, ...STOCK])].map((raw) => this.holds(raw));
    this.problem.wish('concrete', circuit.or(options));
    this.problem.wish('natural', circuit.or(views.map(({ present }) => present)));
  }

  /** A value that is what the solution says, or the nearest that can be found. */
  read(model: Model): unknown {
    const views = [...this.views.values()];
    const points = views.map((view) => (model(view.present) ? view.scalar.read(model) : undefined));
    const spellings = views.flatMap((view, index) => {
      const point = points[index];
      if (point === undefined) return [];
      return [view.uncast(point), String(point), Number(point), `${point}.0`, `0${point}`];
    });
    const candidates = [...spellings, ...STOCK];
    const fitting = candidates.filter(
      (raw) =>
        views.every((view, index) => view.cast(raw) === points[index]) &&
        model(this.digitsOf(raw) ?? YES),
    );
    const kind = KINDS[this.rungs.findLastIndex(model)];
    if (kind === 'other' && this.kindMatters && fitting.length > 0 && spellings.length > 0) {
      const decimal = this.views.get('decimal')?.scalar;
      const [constant = 0] = decimal?.group.constants ?? [];
      if (decimal) return Number(decimal.read(model)) < Number(constant) ? -HUGE : HUGE;
    }
    const exact = this.kindMatters ? fitting.filter((raw) => kindOf(raw) === kind) : [];
    return [...exact, ...fitting, ...candidates][0];
  }

  private ofKind(kinds: readonly Kind[]): Literal {
    const { circuit } = this.problem;
    if (kinds.length !== 1) return circuit.or(kinds.map((kind) => this.ofKind([kind])));
    const at = KINDS.indexOf(kinds[0]);
    return (this.kinds[at] ??= circuit.and([this.rungs[at], -this.rungs[at + 1]]));
  }

  private digitsOf(raw: unknown): Literal | undefined {
    const decimal = this.plainDigits && casterFor('decimal')(raw);
    if (!decimal || isFraction(decimal)) return undefined;
    return this.plainDigits! * literalOf(casterFor('integer')(raw) !== undefined);
  }

  private standard(family: Family): Casting {
    return getOrCreate(this.views, family, () => {
      const { circuit, scalars } = this.problem;
      const { from, always } = CASTS[family];
      const present = circuit.variable();
      circuit.require([-present, this.ofKind(from)]);
      circuit.require([present, -this.ofKind(always)]);
      if (this.views.size === 0) this.problem.wish('natural', -this.ofKind(from.slice(1)));
      return {
        present,
        scalar: scalars.create(family),
        cast: casterFor(family),
        uncast: (point) => uncast(family, point),
      };
    });
  }

  private custom(column: Column, family: Family): Casting {
    return getOrCreate(this.views, castKey(column), () => {
      const { circuit, scalars } = this.problem;
      const [present, scalar] = [circuit.variable(), scalars.create(family)];
      circuit.require([-present, -this.ofKind(['missing', 'null'])]);
      if (column.type === 'integer') circuit.require([scalars.isWhole(scalar)]);
      if (column.type === 'enum') circuit.require([scalars.among(scalar, column.enumValues!)]);
      scalar.fractional = column.type === 'decimal';
      const cast = (raw: unknown): Value | undefined => {
        const value = castOperand(column, 'eq', raw);
        return value === undefined ? undefined : toPoint(family, value);
      };
      return { present, scalar, cast, uncast: (point) => heldValue(column, point) };
    });
  }

  /** Where one view leaves only a few values possible, the other views must see one of those. */
  private tie(): void {
    const { circuit, scalars } = this.problem;
    const [text, decimal, float, boolean] = ['text', 'decimal', 'float', 'boolean'].map((family) =>
      this.views.get(family),
    );
    const constantsOf = (view?: View): Value[] => [...(view?.scalar.group.constants ?? [])];
    const at = (view: View, point: Value): Literal =>
      circuit.and([view.present, scalars.compare(view.scalar, 'eq', point)]);
    // A transformer may tell a bigint from a number, so beside one no list of values is complete.
    if ([...this.views.keys()].some((key) => !Object.hasOwn(CASTS, key))) return;
    if (boolean) circuit.require([-boolean.present, ...BOOLEANS.map((raw) => this.holds(raw))]);
    const safe = constantsOf(decimal).filter((point) => String(point).length < 15);
    if (decimal && safe.length > 0) {
      const lost = circuit.and([decimal.present, this.ofKind(['other'])]);
      const beyond = (op: 'lt' | 'gt'): Literal =>
        circuit.and(safe.map((point) => scalars.compare(decimal.scalar, op, point)));
      circuit.require([-lost, beyond('lt'), beyond('gt')]);
      if (this.plainDigits) circuit.require([-lost, -this.plainDigits]);
      this.problem.wish('concrete', -lost);
    }
    for (const point of safe) {
      circuit.require([-at(decimal!, point), -this.ofKind(['number']), this.holds(Number(point))]);
    }
    for (const point of constantsOf(text)) {
      const raws = [point, ...numbersWritten(point as string)];
      circuit.require([-at(text!, point), ...raws.map((raw) => this.holds(raw))]);
    }
    if (!decimal || !float) return;
    // Rounding to a float keeps the order.
    circuit.require([-decimal.present, float.present]);
    for (const point of constantsOf(decimal)) {
      for (const op of ['lte', 'gte'] as const) {
        const rounded = scalars.compare(float.scalar, op, Number(point));
        circuit.require([-decimal.present, -scalars.compare(decimal.scalar, op, point), rounded]);
      }
    }
  }
}
