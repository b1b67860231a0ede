import { GrantSet } from '../access/ruling/grant-set.js';
import { bind, type FactResolver } from '../condition/bind.js';
import { compile } from '../condition/evaluate.js';
import type { Column } from '../condition/schema.js';
import { any, constant, FALSE, unknown, type Node } from '../condition/tree.js';
import { rewrite } from '../condition/walk.js';
import { changedPaths } from '../policy/question.js';
import type { Registry } from '../resource/registry.js';
import { heldValue } from './encode/casts.js';
import type { Encoder } from './encode/encoder.js';
import type { Overrides, Witness } from './encode/witness.js';
import { askedIn } from './open-questions.js';
import type { Claim } from './condition-owner.js';

const MAX_VARIATIONS = 300;
const STOCK = [1, 2, 3, 0, -1, 100, 'a', 'b', 'ab', true, false];

function rolesResolver(registry: Registry, { roles, bindings }: Witness): FactResolver {
  const signedIn = bindings.actor !== undefined;
  return (fact) => {
    const asked = askedIn(fact);
    if (asked.type === 'actorPresent') return constant(signedIn);
    if (asked.type === 'otherGrant') return FALSE;
    if (asked.type !== 'role') return undefined;
    const held = roles.get(asked.rolesField ?? registry.rolesFields[0]);
    const grantSet = new GrantSet(registry, signedIn, [held], []);
    const answers = asked.roles.map((role) => grantSet.hasRole(role));
    return any(answers.map((has) => (has === undefined ? unknown('no roles') : constant(has))));
  };
}

/** Whether the evaluator that judges real requests agrees with a claim. Undecidable is no. */
export function confirms(
  registry: Registry,
  encoder: Encoder,
  witness: Witness,
  { node, owner, allows }: Claim,
): boolean {
  const { bindings, record, updated = record, changes } = witness;
  const roles = rolesResolver(registry, witness);
  const early: FactResolver = (fact) => encoder.opaque.expansionOf(fact, owner) ?? roles(fact);
  const late: FactResolver = (fact) => {
    const asked = askedIn(fact);
    if (asked.type !== 'changing') return undefined;
    return constant(changedPaths(asked).some((path) => changes.has(path)));
  };
  const settleOld = (inner: Node): Node | undefined => {
    if (inner.kind !== 'before') return undefined;
    const answer = compile(rewrite(inner.item, settleOld))(record);
    return answer === undefined ? inner : constant(answer);
  };
  try {
    const bound = bind(bind(node, bindings, early), bindings, late);
    return compile(rewrite(bound, settleOld))(updated) === allows;
  } catch {
    // A predicate may reject a made-up value, which then simply makes no example.
    return false;
  }
}

function neighbours(value: unknown): unknown[] {
  if (Array.isArray(value)) return [value, ...value.slice(0, 8).flatMap(neighbours)];
  if (typeof value === 'number') return [value, value + 1, value - 1];
  return typeof value === 'string' ? [value, `${value}a`, `a${value}`] : [value];
}

function fits(column: Column | undefined, value: unknown): boolean {
  if (value === null || value === undefined) return false;
  if (!column || column.type === 'opaque') return true;
  const cast = column.cast(value);
  return cast !== undefined && cast !== null && typeof heldValue(column, cast) === typeof value;
}

/** The solver cannot aim at what only user code can judge, so those values are tried in turn. */
export function* variations({ opaque }: Encoder): Generator<Overrides> {
  const pool = [...new Set([...opaque.literals.slice(0, 16).flatMap(neighbours), ...STOCK])];
  const changes = [...opaque.loose].flatMap(([subject, column]) =>
    (column?.enumValues ?? pool)
      .filter((value) => fits(column, value))
      .map((value) => [subject, value] as const),
  );
  let left = MAX_VARIATIONS;
  yield new Map();
  for (const change of changes) if (left-- > 0) yield new Map([change]);
  for (const [index, first] of changes.entries()) {
    for (const second of changes.slice(index + 1)) {
      if (left <= 0) return;
      if (first[0] !== second[0] && left-- > 0) yield new Map([first, second]);
    }
  }
}
