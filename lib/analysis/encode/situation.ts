import { DEFAULT_ROLES_FIELD } from '../../resource/role-table.js';
import { getOrCreate } from '../../support/objects.js';
import { NO, YES, type Literal, type Model } from '../sat/circuit.js';
import type { Problem, Truth } from './problem.js';
import type { References } from './references.js';

/** What is open about a request besides its values: who signed in, in what roles, to change what. */
export class Situation {
  private signedIn?: Literal;
  private readonly roles = new Map<string, { readable: Literal; held: Map<string, Literal> }>();
  private readonly changes = new Map<string, Literal>();

  constructor(private readonly problem: Problem) {}

  actorPresent(): Literal {
    return (this.signedIn ??= this.problem.circuit.variable());
  }

  hasRole(role: string, rolesField: string = DEFAULT_ROLES_FIELD): Truth {
    const { circuit } = this.problem;
    if (role === 'everyone') return { yes: YES, no: NO };
    if (role === 'authenticated') return { yes: this.actorPresent(), no: -this.actorPresent() };
    const { readable, held } = getOrCreate(this.roles, rolesField, () => ({
      readable: circuit.variable(),
      held: new Map<string, Literal>(),
    }));
    const yes = getOrCreate(held, role, () => circuit.variable());
    return { yes, no: circuit.and([readable, -yes]) };
  }

  /** The write changes the column, or the links of the relation, at this path. */
  changing(path: string): Literal {
    return getOrCreate(this.changes, path, () => this.problem.circuit.variable());
  }

  close(references: References): void {
    const { circuit } = this.problem;
    const { signedIn = YES } = this;
    for (const { readable, held } of this.roles.values()) {
      this.problem.wish('concrete', readable);
      circuit.require([signedIn, readable]);
      for (const yes of held.values()) circuit.require([-yes, circuit.and([signedIn, readable])]);
    }
    if (signedIn === YES) return;
    for (const symbol of references.symbols.values()) {
      if (symbol.reference.source === 'actor') circuit.require([signedIn, symbol.is('missing')]);
    }
  }

  isSignedIn(model: Model): boolean {
    return model(this.signedIn ?? YES);
  }

  /** By attribute: the roles that are held, or `undefined` where they cannot be read. */
  rolesIn(model: Model): Map<string, string[] | undefined> {
    return new Map(
      [...this.roles].map(([rolesField, { readable, held }]) => [
        rolesField,
        model(readable) ? [...held.keys()].filter((role) => model(held.get(role)!)) : undefined,
      ]),
    );
  }

  changesIn(model: Model): Set<string> {
    return new Set([...this.changes.keys()].filter((path) => model(this.changes.get(path)!)));
  }
}
