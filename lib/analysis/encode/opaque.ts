import type { PredicateDefinition } from '../../condition/predicate.js';
import type { Column } from '../../condition/schema.js';
import type { Argument, ColumnPath, Fact, Node, NodeOf } from '../../condition/tree.js';
import { referencesOf } from '../../condition/walk.js';
import { changedPaths, type CheckQuestion } from '../../policy/question.js';
import { getOrCreate } from '../../support/objects.js';
import type { ConditionReader } from '../condition-reader.js';
import { askedIn } from '../open-questions.js';
import type { ConditionOwner } from '../condition-owner.js';
import { NO, YES, type Literal } from '../sat/circuit.js';
import type { Encoder, Place } from './encoder.js';
import { consultHint, Hints, writtenArguments } from './hints.js';
import { argumentKey } from './keys.js';
import type { Truth } from './problem.js';
import type { Cell } from './rows.js';
import type { ValueSymbol } from './symbol.js';

// A hint that leads back to itself ends as an opaque part.
const MAX_HINT_DEPTH = 8;

function twoValued(yes: Literal): Truth {
  return { yes, no: -yes };
}

/** Encodes what is not a comparison: SQL, predicates, custom checks and the built-in ones. */
export class OpaqueParts {
  readonly hints: Hints;
  /** The values that only user code can judge, for an example to vary. */
  readonly loose = new Map<Cell | ValueSymbol, Column | undefined>();
  /** The values that user code is given. */
  readonly literals: unknown[] = [];
  private readonly expansions = new Map<ConditionOwner, Map<Fact, Node | undefined>>();

  constructor(
    private readonly encoder: Encoder,
    private readonly reader: ConditionReader,
  ) {
    this.hints = new Hints(encoder.problem);
  }

  /** The condition that a check's `simplify` hint put in its place. */
  expansionOf(fact: Fact, owner: ConditionOwner): Node | undefined {
    return this.expansions.get(owner)?.get(fact);
  }

  sql(node: NodeOf<'sql'>, { row }: Place): Truth {
    const { circuit } = this.encoder.problem;
    const key = JSON.stringify(['sql', row.id, node.text, node.args.map(argumentKey)]);
    const { yes, no } = this.encoder.problem.opaque(key);
    const given = this.given(node);
    return { yes: circuit.and([given, yes]), no: circuit.and([given, no]) };
  }

  predicate(node: NodeOf<'predicate'>, place: Place): Truth {
    const { problem } = this.encoder;
    const { circuit } = problem;
    const rule = node.rule as unknown as PredicateDefinition;
    const name = (argument: Argument): string =>
      argument.kind === 'column'
        ? `<${this.encoder.reach(argument.path, place).row.id} ${argument.path.column.path}>`
        : argumentKey(argument);
    const subject = JSON.stringify([
      place.owner.identify(rule),
      node.args.map((argument) => argument.kind === 'column' && name(argument)),
    ]);
    const given = this.given(node);
    const filled = circuit.and(node.args.map((argument) => this.filled(argument, place)));
    const result = problem.flag(subject + JSON.stringify(node.args.map(name)));
    const defined = circuit.and([given, filled]);
    this.hints.addUse(subject, rule, { args: writtenArguments(node), defined, result });
    const simpler = this.simplerPredicate(node, place);
    if (simpler) {
      const inner = { ...place, hinted: place.hinted + 1 };
      circuit.require([-defined, -this.encoder.encode(simpler, inner, true), result]);
      circuit.require([-defined, this.encoder.encode(simpler, inner, false), -result]);
    }
    const holds = circuit.and([filled, result]);
    return { yes: circuit.and([given, holds]), no: circuit.and([given, -holds]) };
  }

  /** Two columns of types that share no family, such as an integer and a float. */
  columns({ left, op, right }: NodeOf<'columns'>, place: Place): Literal {
    const sides = [left, right].map((path) => this.encoder.reach(path, place).row.id);
    const key = JSON.stringify([op, ...sides, left.column.path, right.column.path]);
    const filled = [left, right].map((path) => this.vary(path, place));
    return this.encoder.problem.circuit.and([...filled, this.encoder.problem.flag(key)]);
  }

  fact(fact: Fact, place: Place): Truth {
    const { problem, situation } = this.encoder;
    const { circuit } = problem;
    const { owner, row } = place;
    const asked = askedIn(fact);
    switch (asked.type) {
      case 'role': {
        const held = asked.roles.map((role) => situation.hasRole(role, asked.rolesField));
        return {
          yes: circuit.or(held.map(({ yes }) => yes)),
          no: circuit.and(held.map(({ no }) => no)),
        };
      }
      case 'actorPresent':
        return twoValued(situation.actorPresent());
      case 'changing': {
        const paths = changedPaths(asked);
        return twoValued(circuit.or(paths.map((path) => situation.changing(path))));
      }
      case 'otherGrant': {
        const answer = problem.opaque(`grant ${row.id} ${asked.name}`);
        problem.wish('storable', answer.no);
        return answer;
      }
      case 'custom':
      case 'deferred':
        return this.check(fact, asked, place);
      case 'runtime':
        return problem.opaque(`${owner.label} ${row.id} ${owner.identify(asked)}`);
      case 'scope': {
        const { resource, name, missing, reusedFrom } = asked;
        const home =
          [...owner.resource.reliesOn].find((one) => one.name === resource) ?? owner.resource;
        const resolver = owner.identify(home.scopeResolver?.instance ?? home);
        const names = [owner.label, row.id, resolver, resource, name, missing, reusedFrom];
        return problem.opaque(JSON.stringify(names));
      }
      case 'accessingFrom':
        return twoValued(problem.flag(`via ${asked.relation?.table.name} ${asked.path}`));
      case 'action':
      case 'actionType': {
        const actions = [...owner.resource.actions.values()];
        const flags = actions.map(({ name }) => problem.flag(`action ${name}`));
        circuit.require([circuit.and([circuit.or(flags), circuit.atMostOne(flags)])]);
        const isMeant = (at: number): boolean =>
          asked.type === 'action'
            ? asked.actions.includes(actions[at].name)
            : asked.types.includes(actions[at].type);
        return twoValued(circuit.or(flags.filter((_flag, at) => isMeant(at))));
      }
      default:
        return problem.opaque(`${owner.label} ${row.id} ${fact.describe()}`);
    }
  }

  private check(fact: Fact, { slot, reusedFrom, runtime }: CheckQuestion, place: Place): Truth {
    const { owner, row } = place;
    const check = slot.instance;
    // A hint speaks of the actor in general, and of this resource: a bound or lent check does not.
    if (check.simplify && fact.type === 'custom' && !reusedFrom && place.hinted < MAX_HINT_DEPTH) {
      const known = getOrCreate(this.expansions, owner, () => new Map<Fact, Node | undefined>());
      const simpler = getOrCreate(known, fact, () => {
        const given = consultHint('simplify', check.describe(), () => check.simplify!());
        if (given === undefined || given === null || given === check) return undefined;
        const where = `The simplify() hint of "${check.describe()}"`;
        return owner.specialize(this.reader.read(owner.resource, given, where));
      });
      const inner = { ...place, hinted: place.hinted + 1 };
      if (simpler) {
        const yes = this.encoder.encode(simpler, inner, true);
        return { yes, no: -this.encoder.encode(simpler, inner, false) };
      }
    }
    const rowId = check.filter || check.check ? row.id : undefined;
    const label = JSON.stringify([owner.label, reusedFrom]);
    // Only a check that needs loaded rows answers differently in a runtime policy.
    const key = JSON.stringify([label, rowId, owner.identify(check), runtime && !!check.check]);
    const answer = this.encoder.problem.opaque(key);
    this.hints.addCheck(answer.yes, check, label, rowId);
    return answer;
  }

  private simplerPredicate(node: NodeOf<'predicate'>, place: Place): Node | undefined {
    const rule = node.rule as unknown as PredicateDefinition;
    const looksOut = node.args.some((argument) => argument.kind === 'column' && argument.path.up);
    if (!rule.simplify || looksOut || place.hinted >= MAX_HINT_DEPTH) return undefined;
    const given = consultHint('simplify', rule.name, () =>
      rule.simplify!(...writtenArguments(node)),
    );
    if (given === undefined || given === null) return undefined;
    const subject = { ...place.owner.resource, table: place.table };
    return this.reader.read(subject, given, `The simplify() hint of "${rule.name}"`);
  }

  /** Every reference among the arguments has a value. */
  private given(node: NodeOf<'sql' | 'predicate'>): Literal {
    const { problem, references } = this.encoder;
    const given = referencesOf(node).map((reference) => {
      const symbol = references.symbol(reference);
      this.loose.set(symbol, undefined);
      problem.wish('natural', symbol.is('number', 'string', 'boolean', 'date', 'list'));
      return -symbol.is('missing', 'null');
    });
    return problem.circuit.and(given);
  }

  private filled(argument: Argument, place: Place): Literal {
    if (argument.kind === 'column') return this.vary(argument.path, place);
    if (argument.kind === 'reference') return YES;
    this.literals.push(argument.value);
    return argument.value === null ? NO : YES;
  }

  private vary(path: ColumnPath, place: Place): Literal {
    const { row, present } = this.encoder.reach(path, place);
    this.loose.set(row.cell(path.column), path.column);
    return present;
  }
}
