import { isTrue } from '../../condition/tree.js';
import {
  foldSteps,
  trigger,
  type CompiledPolicy,
  type CompiledStep,
} from '../../policy/compiled-policy.js';
import type { CompiledFieldPolicy } from '../../resource/resource.js';
import { policyTitle } from '../describe/describe-resource.js';
import type { AppliedPolicy, Ruling } from '../ruling/ruling.js';
import type { ExplainedPolicy, ExplainedStep } from './explanation.js';
import type { Finding, Probe } from './probe.js';

type Assessment = Pick<ExplainedPolicy, 'outcome' | 'reason' | 'steps'>;

const MAX_LISTED = 10;

export const SKIPPED = 'A bypass before it holds.';

function skipped(probe: Probe, { effect, check }: CompiledStep): ExplainedStep {
  return { effect, check: probe.text(check), outcome: 'skipped' };
}

function explainStep(probe: Probe, step: CompiledStep): ExplainedStep {
  const authorizes = step.effect.startsWith('authorize');
  const node = probe.decision.ruling.specialize(trigger(step));
  const { holds, bound } = probe.find(node, authorizes);
  const decided = authorizes ? 'authorized' : 'forbidden';
  const rows =
    holds === 'filter'
      ? `${authorizes ? 'Authorizes' : 'Forbids'} where ${probe.text(bound)}.`
      : '';
  return {
    ...skipped(probe, step),
    outcome: holds === true ? decided : holds === false ? 'continued' : holds,
    reason: `${rows}${probe.unknowns(node)}`.trim() || undefined,
  };
}

function decides({ outcome }: ExplainedStep): boolean {
  return outcome === 'authorized' || outcome === 'forbidden';
}

function explainSteps(probe: Probe, steps: readonly CompiledStep[]): ExplainedStep[] {
  const explained: ExplainedStep[] = [];
  for (const step of steps)
    explained.push(explained.some(decides) ? skipped(probe, step) : explainStep(probe, step));
  return explained;
}

function assess(probe: Probe, { holds, bound }: Finding, steps: ExplainedStep[]): Assessment {
  if (holds === 'filter')
    return { outcome: holds, reason: `It passes where ${probe.text(bound)}.`, steps };
  if (holds === 'undecided')
    return { outcome: holds, reason: `Memory cannot decide ${probe.text(bound)}.`, steps };
  const index = steps.findIndex(({ outcome }) => outcome === (holds ? 'authorized' : 'forbidden'));
  const step = steps[index] as ExplainedStep | undefined;
  const reason = step
    ? `Step ${index + 1} ${holds ? 'authorizes' : 'forbids'}: ${step.effect} ${step.check}.${step.reason ? ` ${step.reason}` : ''}`
    : holds
      ? 'It authorizes wherever it applies.'
      : 'No step authorizes.';
  return { outcome: holds ? 'passed' : 'failed', reason, steps };
}

function passedOver(
  probe: Probe,
  { steps }: CompiledPolicy | CompiledFieldPolicy,
  outcome: 'skipped' | 'not-applicable',
  reason: string,
): Assessment {
  return { outcome, reason, steps: steps.map((step) => skipped(probe, step)) };
}

function explainPolicy(probe: Probe, { policy, applies, holds }: AppliedPolicy): Assessment {
  if (probe.find(applies, policy.kind === 'bypass').holds === false) {
    const reason = `It applies only when ${probe.text(policy.when)}.`;
    return passedOver(probe, policy, 'not-applicable', reason);
  }
  const finding = probe.find(holds);
  const assessment = assess(probe, finding, explainSteps(probe, policy.steps));
  if (finding.holds !== false) return assessment;
  if (holds.kind === 'strict' && probe.find(holds.item).bound.kind !== 'const')
    return { ...assessment, reason: 'It is strict, but cannot be decided without a row.' };
  const when = isTrue(applies) ? '' : probe.unknowns(applies);
  return {
    ...assessment,
    reason: policy.kind === 'bypass' ? 'It does not hold.' : `${assessment.reason}${when}`,
  };
}

function explainCeiling(
  probe: Probe,
  { rows, grantSet, action, resource }: Ruling,
): ExplainedPolicy {
  const [permissions] = grantSet.permissions;
  const more = permissions.length > MAX_LISTED ? `, … ${permissions.length - MAX_LISTED} more` : '';
  const description = `[${permissions.slice(0, MAX_LISTED).join(', ')}${more}]`;
  const finding = probe.find(rows);
  const assessment = assess(probe, finding, []);
  const what = `${action.name} on ${resource.name}`;
  const only = finding.bound.kind === 'const' ? '' : ` except where ${probe.text(finding.bound)}`;
  const reason =
    finding.holds === true
      ? 'It leaves this to the grants.'
      : finding.holds === false
        ? `It does not allow ${what}${only}.${probe.unknowns(rows)}`
        : assessment.reason;
  return { kind: 'ceiling', description, ...assessment, reason };
}

export function isBypassing({ kind, outcome }: ExplainedPolicy): boolean {
  return kind === 'bypass' && outcome === 'passed';
}

/** Every ceiling, bypass, policy and field policy, with what it did. */
export function explainPolicies(probe: Probe): ExplainedPolicy[] {
  const { ruling } = probe.decision;
  const explained = ruling.ceilings.map((ceiling) => explainCeiling(probe, ceiling));
  for (const policy of ruling.resource.policies) {
    const applied = ruling.appliedPolicies.find((candidate) => candidate.policy === policy);
    const assessment = !applied
      ? passedOver(probe, policy, 'not-applicable', `It does not cover ${ruling.action.name}.`)
      : explained.some(isBypassing)
        ? passedOver(probe, policy, 'skipped', SKIPPED)
        : explainPolicy(probe, applied);
    explained.push({ kind: policy.kind, description: policyTitle(policy), ...assessment });
  }
  if (ruling.action.type === 'generic' || ruling.action.type === 'delete') return explained;
  for (const policy of ruling.resource.fieldPolicies) {
    const assessment = explained.some(isBypassing)
      ? passedOver(probe, policy, 'skipped', SKIPPED)
      : assess(
          probe,
          probe.find(ruling.specialize(foldSteps(policy.steps))),
          explainSteps(probe, policy.steps),
        );
    const description = `on ${[...policy.fields].join(', ')}`;
    explained.push({ kind: 'fieldPolicy', description, ...assessment });
  }
  return explained;
}
