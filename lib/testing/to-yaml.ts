import { types } from 'node:util';
import { groupBy } from '../support/objects.js';
import { resourceName, yamlKey, type Claim, type SuiteModel } from './model.js';
import { portable, type Portable } from './portable.js';
import { quoted } from './quoted.js';

const PLAIN = /^\p{L}(?:[\p{L}\p{N}_./' -]*[\p{L}\p{N}_])?$/u;
const KEYWORD = /^(true|false|null|y|n|yes|no|on|off|e[+-]?\d+)$/i;

/** In quotes, unless every version of YAML reads it as text. */
function text(value: string): string {
  return PLAIN.test(value) && !KEYWORD.test(value) ? value : quoted(value);
}

function flow(value: Portable): string {
  if (typeof value === 'string') return text(value);
  if (typeof value === 'number' && !Number.isFinite(value))
    return Number.isNaN(value) ? '.nan' : value > 0 ? '.inf' : '-.inf';
  if (types.isDate(value)) return `!!timestamp ${value.toISOString()}`;
  if (types.isUint8Array(value)) return `!!binary "${Buffer.from(value).toString('base64')}"`;
  if (Array.isArray(value)) return `[${value.map(flow).join(', ')}]`;
  if (typeof value !== 'object' || value === null) return String(value);
  const pairs = [...value].map(([key, item]) => `${text(key)}: ${flow(item)}`);
  return pairs.length === 0 ? '{}' : `{ ${pairs.join(', ')} }`;
}

function assertionText({ assertion, place }: Claim): string {
  const entries = Object.entries(assertion).map(([key, value]) => [yamlKey(key), value]);
  return flow(portable(Object.fromEntries(entries), place.label));
}

export function toYaml(suite: SuiteModel): string {
  const actors = [...suite.actors].map(
    ([name, actor]) => `  ${text(name)}: ${flow(portable(actor, `the actor ${name}`))}`,
  );
  const tests = suite.tests.flatMap(({ name, claims }) => [
    `  - name: ${text(name)}`,
    ...[...groupBy(claims, ({ kind }) => kind)].flatMap(([kind, alike]) =>
      alike.length === 1
        ? `    assert_${kind}: ${assertionText(alike[0])}`
        : [`    assert_${kind}:`, ...alike.map((claim) => `      - ${assertionText(claim)}`)],
    ),
  ]);
  const head = [
    `resource: ${text(resourceName(suite))}`,
    ...(actors.length > 0 ? ['actors:'] : []),
  ];
  return [...head, ...actors, 'tests:', ...tests, ''].join('\n');
}
