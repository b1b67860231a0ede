import { inspect } from 'node:util';
import { groupBy } from '../support/objects.js';
import type { Difference } from './difference.js';
import type { Counterexample } from './counterexample.js';
import type { Finding } from './lint.js';

function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

function exampleLines(example: Counterexample | undefined): string[] {
  return Object.entries(example ?? {}).map(([name, value]) => {
    const text = inspect(value, { depth: 6, breakLength: Infinity, compact: true });
    return `    ${name}: ${value === undefined ? 'not signed in' : text}`;
  });
}

export function lintReport(findings: readonly Finding[]): string {
  const open = findings.filter(({ severity }) => severity !== 'accepted');
  const accepted = findings.filter(({ severity }) => severity === 'accepted');
  const lines = [
    ...open.flatMap(({ kind, severity, resource, message, example }) => [
      `${severity === 'warning' ? 'warning: ' : ''}${resource}: ${message} [${kind}]`,
      ...exampleLines(example),
    ]),
    ...accepted.map(({ kind, resource, role, action, scope, relation, field, reason }) => {
      const subject = [resource, role, action, scope, relation, field].filter(Boolean).join(', ');
      return `accepted: ${subject}: ${reason} [${kind}]`;
    }),
  ];
  const count = open.length === 0 ? 'No findings' : counted(open.length, 'finding');
  const summary = `${count}${accepted.length > 0 ? `, and ${accepted.length} accepted` : ''}.`;
  return [...lines, ...(lines.length > 0 ? [''] : []), summary].join('\n');
}

/** One entry for each holder, action and direction, with the fields that changed on their own. */
export function diffReport(differences: readonly Difference[]): string {
  const groups = [
    ...groupBy(differences, ({ resource, role, permission, action, change, reason }) =>
      JSON.stringify([resource, role, permission, action, change, reason]),
    ).values(),
  ];
  const section = (change: Difference['change']): string[][] =>
    groups
      .filter(([first]) => first.change === change)
      .map((group) => {
        const lead = group.find(({ certain }) => certain) ?? group[0];
        const { resource, role, permission, action, certain, example, reason } = lead;
        const fields = group.flatMap(({ field }) => field ?? []).join(', ');
        const hasRows = group.some(({ field }) => field === undefined);
        const what = hasRows
          ? `rows${fields && `, with the fields ${fields}`}`
          : `fields ${fields}`;
        const who = role ? `role ${role}` : permission ? `permission ${permission}` : 'anybody';
        const detail = reason && !example && !fields ? '' : `: ${what}`;
        const heading = `${certain ? change : `maybe ${change}`}: ${resource}, ${who}, ${action}${detail}`;
        return [
          heading,
          ...(reason ? [`    ${reason}`] : []),
          ...exampleLines(certain || !reason ? example : undefined),
        ];
      });
  const [widened, narrowed] = [section('widened'), section('narrowed')];
  const counts = [
    ...(widened.length > 0 ? [`widened in ${counted(widened.length, 'place')}`] : []),
    ...(narrowed.length > 0 ? [`narrowed in ${counted(narrowed.length, 'place')}`] : []),
  ];
  if (counts.length === 0) return 'Access is unchanged.';
  const verb = differences.some(({ certain }) => certain)
    ? 'Access is'
    : 'Cannot tell: access may be';
  return [...widened.flat(), ...narrowed.flat(), `\n${verb} ${counts.join(' and ')}.`].join('\n');
}

/** A transformer may put bigints in an example, which JSON cannot hold. */
export function asJson(value: unknown): unknown {
  const replacer = (_key: string, item: unknown): unknown =>
    typeof item === 'bigint' ? String(item) : item;
  return JSON.parse(JSON.stringify(value, replacer));
}
