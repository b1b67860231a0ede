import { plainData } from '../describe/plain-data.js';
import {
  painter,
  printable,
  type Paint,
  type TextOptions,
  type Tone,
} from '../describe/terminal.js';
import type { ExplainedGrant, ExplainedPolicy, ExplanationData } from './explanation.js';
import { grantName } from './reason.js';

const VERDICT_TONES = { allow: 'green', deny: 'red', filter: 'yellow' } as const;
const KINDS = {
  policy: 'policy',
  bypass: 'bypass',
  fieldPolicy: 'field policy',
  ceiling: 'ceiling',
};

/** A mark and a colour. `good` and `bad` are from the actor's side. */
const MARKS = {
  good: ['+', 'green'],
  bad: ['x', 'red'],
  partly: ['~', 'yellow'],
  unsure: ['?', 'yellow'],
  faulty: ['!', 'red'],
  idle: ['-', 'dim'],
} satisfies Record<string, [string, Tone]>;

const OUTCOMES: Partial<Record<string, keyof typeof MARKS>> = {
  matched: 'good',
  passed: 'good',
  authorized: 'good',
  failed: 'bad',
  forbidden: 'bad',
  filter: 'partly',
  undecided: 'unsure',
  invalid: 'faulty',
};

function marked(paint: Paint, outcome: string, text: string): string {
  const [mark, tone] = MARKS[OUTCOMES[outcome] ?? 'idle'];
  return paint(tone, `${mark} ${printable(text)}`);
}

function policyLines(paint: Paint, policy: ExplainedPolicy): string[] {
  const { kind, description, outcome, reason, steps } = policy;
  const shown = kind === 'bypass' && outcome === 'failed' ? 'does not hold' : outcome;
  const head = `  ${marked(paint, shown, `${KINDS[kind]}: ${description} [${shown}]`)}`;
  const lines = [head, `      ${printable(reason)}`];
  if (kind === 'bypass' && description === steps[0]?.check)
    return outcome === 'filter' || outcome === 'undecided' ? lines : [head];
  if (outcome === 'skipped' || outcome === 'not-applicable') return lines;
  return [
    ...lines,
    ...steps.map((step) => {
      const text = `${step.effect} ${step.check} [${step.outcome}] ${step.reason ?? ''}`;
      return `      ${marked(paint, step.outcome, text.trimEnd())}`;
    }),
  ];
}

function grantLines(paint: Paint, grant: ExplainedGrant): string[] {
  const { effect, outcome, scope, fieldGroup } = grant;
  const described = (name?: string, text?: string): string | undefined =>
    name && text ? `${name} (${text})` : name;
  const details = Object.entries({
    description: grant.description,
    source: grant.source,
    metadata: grant.metadata === undefined ? undefined : JSON.stringify(plainData(grant.metadata)),
    through: grant.through,
    scope: described(scope, grant.scopeDescription),
    condition: grant.condition === 'always' ? undefined : grant.condition,
    'field group': described(fieldGroup, grant.fieldGroupDescription),
  }).filter(([, value]) => value !== undefined);
  const mark = effect === 'deny' && outcome === 'matched' ? 'failed' : outcome;
  return [
    `  ${marked(paint, mark, `${grantName(grant)} [${outcome}]`)}`,
    `      ${printable(grant.reason)}`,
    ...details.map(([name, value]) => `      ${paint('dim', printable(`${name}: ${value}`))}`),
    ...(grant.more ? [`  ${paint('dim', `… and ${grant.more} more of this kind`)}`] : []),
  ];
}

export function explanationText(data: ExplanationData, options?: TextOptions): string {
  const paint = painter(options);
  const section = (title: string, lines: readonly string[]): string[] =>
    lines.length === 0 ? [] : ['', paint('bold', title), ...lines];
  const verdict = paint(VERDICT_TONES[data.decision], data.decision.toUpperCase());
  const argumentLines = data.arguments.map(({ name, path, value }) => {
    const shown = value === undefined ? '' : ` = ${JSON.stringify(plainData(value))}`;
    return `  ${printable(`${name}: ${path}${shown}`)}`;
  });
  const fieldLines = Object.entries(data.fields ?? {})
    .filter(([, names]) => names.length > 0)
    .map(([state, names]) => `  ${state}: ${printable(names.join(', '))}`);
  return [
    `${verdict} ${data.action} on ${data.resource}`,
    printable(data.reason),
    '',
    `Roles: ${printable(data.roles.join(', ')) || 'none'}`,
    `Filter: ${printable(data.filter)}`,
    ...section(
      'Policies',
      data.policies.flatMap((policy) => policyLines(paint, policy)),
    ),
    ...section(
      'Grants',
      data.grants.flatMap((grant) => grantLines(paint, grant)),
    ),
    ...section('Resolved arguments', argumentLines),
    ...section('Fields', fieldLines),
  ].join('\n');
}
