import { acceptancesOf, FINDING_KINDS, type Acceptance } from '../resource/accept-finding.js';
import { throwIfAny } from '../resource/build-registry.js';
import type { Registry } from '../resource/registry.js';
import type { Resource } from '../resource/resource.js';
import type { Class } from '../support/objects.js';
import { Problems } from '../support/problems.js';

const PARTS = ['scope', 'role', 'action', 'relation', 'field'] as const;

type Subject = { readonly kind: string } & Pick<Acceptance, (typeof PARTS)[number]>;

/** What `@AcceptFinding` says throughout an app, and which of that has been of use. */
export class Acceptances {
  /** Each with the name of a resource, or else of a class, that has it. */
  readonly unused = new Map<Acceptance, string>();

  constructor(registry: Registry) {
    const problems = new Problems();
    for (const target of [...registry.tables.keys(), ...registry.controllers] as Class[]) {
      for (const acceptance of acceptancesOf(target)) {
        this.unused.set(acceptance, registry.resourceOf(target)?.name ?? target.name);
        const place = problems.at(target.name).at('@AcceptFinding');
        if (!place.checkOptions(acceptance, ['kind', 'reason', ...PARTS])) continue;
        const { kind, reason } = acceptance;
        if (!FINDING_KINDS.includes(kind)) place.unknown('kind', kind, FINDING_KINDS);
        if (typeof reason !== 'string' || reason.trim() === '')
          place.add('it needs a reason, which tells the next reader why this is no mistake.');
      }
    }
    throwIfAny(problems);
  }

  /** Why a finding about this resource is accepted, if it is. */
  reasonFor({ target, table }: Resource, finding: Subject): string | undefined {
    const isOpenEnd = finding.kind === 'unprotected-relation';
    const end = isOpenEnd ? table.relations.get(finding.relation!)?.target.target : undefined;
    const matches = [...acceptancesOf(target), ...acceptancesOf(end)].filter(
      (it) =>
        it.kind === finding.kind &&
        PARTS.every((part) => it[part] === undefined || it[part] === finding[part]),
    );
    for (const acceptance of matches) this.unused.delete(acceptance);
    return matches.at(0)?.reason;
  }
}
