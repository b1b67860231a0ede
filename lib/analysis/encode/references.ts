import { valueOf, type Bindings } from '../../condition/bind.js';
import { casterFor } from '../../condition/cast.js';
import { isListTest, isTextSearch, supports, type Comparison } from '../../condition/compare.js';
import { searchesPlainText } from '../../condition/operand-value.js';
import { referenceText } from '../../condition/print-condition.js';
import type { Column, Value } from '../../condition/schema.js';
import type { Reference } from '../../condition/syntax.js';
import type { NodeOf } from '../../condition/tree.js';
import { getOrCreate } from '../../support/objects.js';
import { literalOf, NO, YES, type Literal, type Model } from '../sat/circuit.js';
import { castKey, heldValue } from './casts.js';
import type { Family } from './domains.js';
import { valueKey } from './keys.js';
import type { Problem, Truth } from './problem.js';
import { Cell } from './rows.js';
import type { Scalar } from './scalars.js';
import { kindOf, ValueSymbol, type Kind, type View } from './symbol.js';
import { normalizeTemporal } from '../../support/temporal.js';

/** The sources of references whose values are fixed, and no longer symbols. */
export type Known = Partial<Bindings>;

export function isKnown({ source }: Reference, known: Known): boolean {
  return (source === 'arg' ? 'args' : source) in known;
}

/** What is asked of a reference that holds a list. */
interface List {
  /** By way of casting: every item can be cast. */
  readonly clean: Map<string, Literal>;
  readonly cells: Map<Cell, { readonly column: Column; readonly member: Literal }>;
  readonly symbols: Map<ValueSymbol, Truth>;
  /** By `valueKey`: the literals that `is(…)` looks for in it. */
  readonly literals: Map<string, { readonly value: unknown } & Truth>;
}

/** The right-hand side of an `is(…)`. */
interface Operand {
  is(...kinds: Kind[]): Literal;
  as(family: Family): View | Value | undefined;
}

function literalOperand(literal: unknown): Operand {
  const raw = normalizeTemporal(literal);
  return {
    is: (...kinds) => literalOf(kinds.includes(kindOf(raw))),
    as: (family) => casterFor(family)(raw),
  };
}

function listKey(column: Column): string {
  return castKey(column) || `${column.type} ${JSON.stringify(column.enumValues)}`;
}

/** Encodes the comparisons that involve references, with unknown as a third value. */
export class References {
  readonly symbols = new Map<string, ValueSymbol>();
  private readonly lists = new Map<ValueSymbol, List>();
  private readonly searches = new Map<Scalar, Map<Scalar, Map<Comparison, Literal>>>();
  private readonly overlaps = new Map<Cell, Map<ValueSymbol, Truth>>();

  constructor(
    private readonly problem: Problem,
    private readonly known: Known,
  ) {}

  symbol(reference: Reference): ValueSymbol {
    const create = (): ValueSymbol => new ValueSymbol(this.problem, reference);
    return getOrCreate(this.symbols, referenceText(reference), create);
  }

  match({ column, op, reference }: NodeOf<'match'>, cell: Cell): Truth {
    const { circuit } = this.problem;
    const symbol = this.symbol(reference);
    if (op === 'in') return this.membership(symbol, cell, column);
    if (op === 'hasSome') return this.overlap(symbol, cell, column);
    if (op === 'has') {
      const { present, scalar } = symbol.against(column.list!.item);
      const has = circuit.and([cell.present, cell.items(column).has(scalar)]);
      return { yes: circuit.and([present, has]), no: circuit.and([present, -has]) };
    }
    const isEnumPrefix = op === 'startsWith' && column.type === 'enum';
    const view =
      isEnumPrefix || searchesPlainText(column, op) ? symbol.as('text') : symbol.against(column);
    // Half of a surrogate pair is a prefix to an enum, though it is no text.
    const odd = isEnumPrefix
      ? circuit.and([symbol.is('other'), this.problem.flag(`odd ${referenceText(reference)}`)])
      : NO;
    if (isEnumPrefix) this.problem.wish('concrete', -odd);
    const known = isEnumPrefix ? circuit.or([symbol.is('string'), odd]) : view.present;
    const holds = circuit.and([cell.present, this.relate(cell.scalar(column), op, view.scalar)]);
    return { yes: circuit.and([known, holds]), no: circuit.and([known, -holds]) };
  }

  test({ subject, op, operand }: NodeOf<'test'>): Truth {
    const { circuit } = this.problem;
    const left = this.symbol(subject);
    const given = -left.is('missing');
    if (operand.kind === 'column') return { yes: NO, no: NO };
    if (op === 'null') return { yes: left.is('null'), no: -left.is('missing', 'null') };
    if (isListTest(op)) {
      if (operand.kind === 'literal')
        return this.holdsLiterals(
          left,
          op === 'has' ? [operand.value] : (operand.value as unknown[]),
        );
      const right = this.symbol(operand.reference);
      const names = [op, subject, operand.reference].map((one) =>
        typeof one === 'string' ? one : referenceText(one),
      );
      const { yes, no } =
        op === 'has'
          ? this.looseMembership(right, left)
          : this.problem.opaque(JSON.stringify(names));
      const asked =
        op === 'has' ? -right.is('null') : circuit.and([left.is('list'), right.is('list')]);
      return { yes: circuit.and([asked, yes]), no: circuit.and([asked, no]) };
    }
    if (operand.kind === 'reference') {
      const right = this.symbol(operand.reference);
      return op === 'in' ? this.looseMembership(left, right) : this.loosely(left, op, right);
    }
    if (op !== 'in') return this.loosely(left, op, literalOperand(operand.value));
    const answers = Array.from(operand.value as Iterable<unknown>, (item) =>
      this.loosely(left, 'eq', literalOperand(item)),
    );
    return {
      yes: circuit.or(answers.map(({ yes }) => yes)),
      no: circuit.and([given, ...answers.map(({ no }) => no)]),
    };
  }

  /** Compares two open values. Of a prefix, only what it means for their order is known. */
  relate(a: Scalar, op: Comparison, b: Scalar): Literal {
    const { circuit, scalars } = this.problem;
    if (!isTextSearch(op)) return scalars.relate(a, op, b);
    const parts = getOrCreate(this.searches, a, () => new Map<Scalar, Map<Comparison, Literal>>());
    const asked = getOrCreate(parts, b, () => new Map<Comparison, Literal>());
    return getOrCreate(asked, op, () => {
      const [found, equal] = [circuit.variable(), scalars.relate(a, 'eq', b)];
      circuit.require([-equal, found]);
      if (op === 'startsWith') circuit.require([-found, scalars.relate(a, 'gte', b)]);
      for (const [other, atom] of asked) {
        if (op === 'contains') circuit.require([-atom, found]);
        else if (other === 'contains') circuit.require([-found, atom]);
      }
      const isPlain = circuit.and([-found, scalars.relate(a, 'lt', b)]);
      this.problem.wish('concrete', circuit.or([equal, isPlain]));
      return found;
    });
  }

  close(): void {
    const { circuit } = this.problem;
    for (const symbol of this.symbols.values()) {
      const { reference } = symbol;
      if (isKnown(reference, this.known)) {
        circuit.require([symbol.holds(valueOf(reference, this.known as Bindings))]);
      } else if (reference.source === 'now') {
        circuit.require([symbol.is('date')]);
        this.problem.wish('current', symbol.holds(new Date()));
      }
      symbol.close();
    }
  }

  read(symbol: ValueSymbol, model: Model): unknown {
    const list = this.lists.get(symbol);
    const raw = symbol.read(model);
    if (!list || kindOf(raw) !== 'list') return raw;
    const items: unknown[] = [];
    for (const [cell, { column, member }] of list.cells) {
      if (model(member) && model(cell.present))
        items.push(heldValue(column, cell.scalar(column).read(model)));
    }
    for (const [item, { yes }] of list.symbols) if (model(yes)) items.push(item.read(model));
    for (const { value, yes } of list.literals.values()) if (model(yes)) items.push(value);
    const undecided = [...list.symbols.values(), ...list.literals.values()].some(
      ({ yes, no }) => !model(yes) && !model(no),
    );
    if (undecided || ![...list.clean.values()].every(model)) items.push(null);
    return [...new Set(items)];
  }

  private listOf(symbol: ValueSymbol): List {
    return getOrCreate(this.lists, symbol, () => {
      this.problem.wish('natural', symbol.is('list'));
      return { clean: new Map(), cells: new Map(), symbols: new Map(), literals: new Map() };
    });
  }

  private membership(symbol: ValueSymbol, cell: Cell, column: Column): Truth {
    const { circuit, scalars } = this.problem;
    const list = this.listOf(symbol);
    const clean = getOrCreate(list.clean, listKey(column), () => circuit.variable());
    this.problem.wish('natural', clean);
    const { member } = getOrCreate(list.cells, cell, () => {
      const member = circuit.variable();
      const scalar = cell.scalar(column);
      for (const [other, asked] of list.cells) {
        if (listKey(asked.column) !== listKey(column)) continue;
        const equal = scalars.relate(scalar, 'eq', other.scalar(asked.column));
        circuit.require([-equal, circuit.iff(member, asked.member)]);
      }
      return { column, member };
    });
    const holds = circuit.and([cell.present, member]);
    const isList = symbol.is('list');
    return { yes: circuit.and([isList, holds]), no: circuit.and([isList, clean, -holds]) };
  }

  /** Two lists share an item just if they share one particular value, which the solver chooses. */
  private overlap(symbol: ValueSymbol, cell: Cell, column: Column): Truth {
    const { problem } = this;
    const { circuit } = problem;
    const { item } = column.list!;
    const asked = getOrCreate(this.overlaps, cell, () => new Map<ValueSymbol, Truth>());
    return getOrCreate(asked, symbol, () => {
      const items = cell.items(column);
      const shared = new Cell(problem, [item]);
      const listed = this.membership(symbol, shared, item);
      const isShared = circuit.and([shared.present, items.has(shared.scalar(item)), listed.yes]);
      const holds = circuit.and([cell.present, isShared]);
      const clean = this.listOf(symbol).clean.get(listKey(item))!;
      return { yes: holds, no: circuit.and([symbol.is('list'), clean, -holds]) };
    });
  }

  private holdsLiterals(symbol: ValueSymbol, values: readonly unknown[]): Truth {
    const { circuit } = this.problem;
    const answers = values.map((value) =>
      getOrCreate(this.listOf(symbol).literals, valueKey(value), () => {
        const answer = this.problem.opaque(
          `${referenceText(symbol.reference)} has ${valueKey(value)}`,
        );
        this.problem.wish('natural', circuit.or([answer.yes, answer.no]));
        return { value, ...answer };
      }),
    );
    return {
      yes: circuit.and([symbol.is('list'), circuit.or(answers.map(({ yes }) => yes))]),
      no: circuit.and([symbol.is('list'), ...answers.map(({ no }) => no)]),
    };
  }

  private looseMembership(item: ValueSymbol, symbol: ValueSymbol): Truth {
    const { circuit } = this.problem;
    return getOrCreate(this.listOf(symbol).symbols, item, () => {
      const names = [item, symbol].map(({ reference }) => referenceText(reference));
      const { yes, no } = this.problem.opaque(JSON.stringify(names));
      const asked = circuit.and([symbol.is('list'), -item.is('missing')]);
      const comparable = item.is('boolean', 'number', 'string', 'date');
      this.problem.wish(
        'natural',
        circuit.and([circuit.or([yes, no]), item.is('number', 'string')]),
      );
      return { yes: circuit.and([asked, comparable, yes]), no: circuit.and([asked, no]) };
    });
  }

  /** With no column to give a type, the kinds of the two values choose one, as in `inferType`. */
  private loosely(left: ValueSymbol, op: Comparison, right: Operand): Truth {
    const { circuit, scalars } = this.problem;
    // A number that has lost digits still has an order, but is equal to nothing.
    const intact = op === 'eq' ? circuit.and([-left.is('other'), -right.is('other')]) : YES;
    const [yes, no] = [[NO], [circuit.and([left.is('null'), -right.is('missing', 'null')])]];
    const castable = (family: Family): Literal => {
      const other = right.as(family);
      if (other === undefined) return NO;
      return circuit.and([
        left.as(family).present,
        typeof other === 'object' ? other.present : YES,
      ]);
    };
    let undecided = YES;
    const compareAs = (family: Family, when: Literal): void => {
      const chosen = circuit.and([undecided, when]);
      undecided = circuit.and([undecided, -when]);
      if (chosen === NO || !supports(family, op) || castable(family) === NO) return;
      const [{ scalar }, other] = [left.as(family), right.as(family)!];
      const holds =
        typeof other === 'object'
          ? this.relate(scalar, op, other.scalar)
          : scalars.compare(scalar, op, other);
      yes.push(circuit.and([chosen, castable(family), holds]));
      no.push(circuit.and([chosen, castable(family), -holds]));
    };
    if (isTextSearch(op)) compareAs('text', YES);
    else {
      compareAs('boolean', circuit.or([left.is('boolean'), right.is('boolean')]));
      compareAs('timestamp', circuit.or([left.is('date'), right.is('date')]));
      const strings = circuit.and([left.is('string'), right.is('string')]);
      compareAs('uuid', strings === NO ? NO : circuit.and([strings, castable('uuid')]));
      compareAs('text', strings);
      compareAs('decimal', intact);
    }
    return { yes: circuit.or(yes), no: circuit.or(no) };
  }
}
