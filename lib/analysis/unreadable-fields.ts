import { Ruling } from '../access/ruling/ruling.js';
import { and, TRUE, type Node } from '../condition/tree.js';
import { ask } from '../policy/question.js';
import type { Field, Resource } from '../resource/resource.js';
import { allowed, refused } from './condition-owner.js';
import type { Counterexample } from './counterexample.js';
import { EffectiveAccess } from './effective-access.js';
import {
  actorIn,
  AUTHENTICATED,
  EVERYONE,
  grantSetOfRole,
  knownOf,
  rolesOn,
} from './hypothetical-grant-set.js';
import type { Prover } from './prover.js';

/** A field that a role may write on a row that it reads without that field. */
export interface UnreadableField {
  readonly role: string;
  readonly action: string;
  readonly field: string;
  readonly example: Counterexample;
}

/** Where the caller chooses the value. One that a scope or a policy fixes on create is no choice. */
function writable(write: EffectiveAccess, field: string): Node {
  return and(write.rows, write.ruleOf(field)?.plain ?? TRUE);
}

function isChosen({ columns }: Field): boolean {
  return columns.some(({ managed }) => !managed);
}

export function* unreadableFields(prover: Prover, resource: Resource): Generator<UnreadableField> {
  if (resource.isController) return;
  const writes = [...resource.actions.values()].filter(
    ({ type }) => type === 'create' || type === 'update',
  );
  const inherited = new Map<string, EffectiveAccess>();
  for (const role of rolesOn([resource])) {
    const grantSet = grantSetOfRole(prover.registry, role);
    const read = new EffectiveAccess(new Ruling(grantSet, resource, resource.actions.get('read')!));
    const limited = read.ruling.fields.flatMap(({ fields }) => fields).filter(isChosen);
    for (const action of writes) {
      const write = new EffectiveAccess(new Ruling(grantSet, resource, action));
      // What every caller may do is reported once, under the built-in role.
      const base = inherited.get(action.name);
      if (role === EVERYONE || role === AUTHENTICATED) inherited.set(action.name, write);
      for (const { name: field, columns } of limited) {
        const changes = and(writable(write, field), ask({ type: 'changing', field, columns }));
        const claims = [
          allowed(write.owner, changes),
          allowed(
            write.owner,
            write.limitsOnChange([changes], (node) => node),
          ),
          allowed(read.owner, read.rows),
          refused(read.owner, read.plain(field)),
          ...(base ? [refused(base.owner, writable(base, field))] : []),
        ];
        const { found, example } = prover.find(claims, { known: knownOf(role) });
        if (found !== true) continue;
        const actor = actorIn(role, example!.actor);
        yield { role: role.name, action: action.name, field, example: { ...example!, actor } };
      }
    }
  }
}
