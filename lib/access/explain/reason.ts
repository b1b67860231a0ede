import { undecidableError } from '../decision/check-record.js';
import type { ExplainedGrant, ExplainedPolicy, Verdict } from './explanation.js';
import { isBypassing } from './policies.js';
import type { Probe } from './probe.js';

interface Findings {
  readonly policies: readonly ExplainedPolicy[];
  readonly grants: readonly ExplainedGrant[];
}

export function grantName({ role, permission }: ExplainedGrant): string {
  return role === undefined ? `permission ${permission}` : `role ${role}`;
}

function whyAllowed({ decision }: Probe, { policies, grants }: Findings): string {
  const bypass = policies.find(isBypassing);
  if (bypass) return `Allowed by a bypass: ${bypass.description}.`;
  const allow = grants.find(({ effect, outcome }) => effect === 'allow' && outcome === 'matched');
  if (allow && decision.ruling.needsGrant)
    return `Allowed by the ${grantName(allow)}${allow.scope ? `, scope ${allow.scope}` : ''}.`;
  return decision.ruling.needsGrant
    ? 'Allowed by the grants taken together.'
    : "Allowed by the resource's own policies, which stand in for grants here.";
}

function whyDenied(probe: Probe, { policies, grants }: Findings): string {
  const { caller, ruling } = probe.decision;
  const what = `${ruling.action.name} on ${ruling.resource.name}`;
  const ceiling = policies.find(({ kind, outcome }) => kind === 'ceiling' && outcome === 'failed');
  if (ceiling) return `Above the actor's ceiling. ${ceiling.reason}`;
  const policy = policies.find(({ kind, outcome }) => kind === 'policy' && outcome === 'failed');
  if (policy) return `Forbidden by the policy "${policy.description}". ${policy.reason}`;
  const denies = grants.filter((one) => one.effect === 'deny' && one.matched && !one.fieldGroup);
  const deny = denies.find(({ outcome }) => outcome === 'matched');
  if (deny) return `Denied by the ${grantName(deny)}. ${deny.reason}`;
  if (!ruling.needsGrant)
    return `No policy of the resource's own admits ${what}, and defaultPolicies leaves that to them.`;
  const allows = grants.filter(({ effect }) => effect === 'allow');
  if (allows.some(({ matched }) => matched)) {
    return denies.length > 0
      ? `Every row that is allowed is denied by the ${denies.map(grantName).join(' or the ')}.`
      : `No row satisfies both the grants and the ${ruling.ceilings.length > 0 ? 'ceiling and ' : ''}policies.`;
  }
  const nearest = ['unmatched', 'invalid'].flatMap((wanted) =>
    allows.filter(({ outcome }) => outcome === wanted),
  )[0] as ExplainedGrant | undefined;
  if (nearest)
    return `No grant allows ${what}. The ${grantName(nearest)} does not count. ${nearest.reason}`;
  return caller.actor
    ? `None of the actor's roles and permissions covers ${what}.`
    : `Nobody is signed in, and no rule for everyone covers ${what}.`;
}

/** Names the cause of a verdict that has already been reached. */
export function reasonFor(verdict: Verdict, probe: Probe, findings: Findings): string {
  if (verdict === 'allow') return whyAllowed(probe, findings);
  if (verdict === 'deny') return whyDenied(probe, findings);
  const { decision, record } = probe;
  if (!record) return `Allowed only where ${probe.text(decision.rows)}.`;
  const { action, resource } = decision.ruling;
  return undecidableError(
    `${action.name} on this ${resource.name}`,
    probe.find(decision.ruling.rows).bound,
    record,
    'Load it, or use await access.check(), which asks the database.',
  ).message;
}
