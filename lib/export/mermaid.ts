import { printable } from '../access/describe/terminal.js';
import { groupBy } from '../support/objects.js';
import type { Cell, Overview } from './overview.js';
import { reachText, roleLabel } from './tables.js';

/** Whatever could be syntax, Markdown or HTML becomes an entity code. Ids never hold users' text. */
function label(text: string): string {
  const safe = printable(text).replace(
    /[^\p{L}\p{N}\p{M} _,.()'=/-]|(?<![\p{L}\p{N}])_|_(?![\p{L}\p{N}])|^[-=]|(?<=^\d+)[.)]|(?<=direction) /giu,
    (character) => `#${character.codePointAt(0)};`,
  );
  return `"${safe.trim() || '#32;'}"`;
}

/** The cells that a role adds to what the built-in roles before it already have. */
function ownCells({ matrix }: Overview, position: number): Cell[] {
  const base = position === 0 ? undefined : matrix[Math.min(position - 1, 1)];
  return matrix[position].cells.filter(
    (cell, column) => cell.rows !== 'none' && cell.condition !== base?.cells[column].condition,
  );
}

/** Each role has boxes of its own, because arrows to shared ones cross until none can be followed. */
function roleLines(overview: Overview, id: string, position: number): string[] {
  const role = `${id}u${position}`;
  const groups = groupBy(ownCells(overview, position), (cell) =>
    JSON.stringify([reachText(cell), cell.policies]),
  );
  return [...groups.values()].flatMap((alike, index) => {
    const box = `${role}a${index}`;
    const actions = label(alike.map(({ action }) => action).join(', '));
    const from = `${role}([${label(roleLabel(overview.matrix[position]))}])`;
    const narrowing = overview.policies.flatMap(({ kind, description, actions: covered }, at) =>
      kind === 'policy' &&
      alike[0].policies.includes(description) &&
      alike.some(({ action }) => covered.includes(action))
        ? `${box} -.- ${id}p${at}`
        : [],
    );
    return [`${from} -->|${label(reachText(alike[0]))}| ${box}[${actions}]`, ...narrowing];
  });
}

function subgraph(overview: Overview, index: number): string[] {
  const { name, actions, scopes, fieldGroups, matrix, policies } = overview;
  const id = `r${index}`;
  const declared = scopes.filter((scope) => scope.name !== 'always' && scope.name !== 'all');
  const lists = Object.entries({ actions, scopes: declared, 'field groups': fieldGroups })
    .filter(([, items]) => items.length > 0)
    .map(([title, items]) => `${title}: ${items.map((item) => item.name).join(', ')}`);
  const body = [
    'direction LR',
    ...lists.map((text, at) => `${id}n${at}[[${label(text)}]]`),
    ...lists.slice(1).map((_text, at) => `${id}n${at} ~~~ ${id}n${at + 1}`),
    ...policies.flatMap(({ kind, description }, at) =>
      kind === 'policy' ? `${id}p${at}{{${label(`policy: ${description}`)}}}` : [],
    ),
    ...matrix.flatMap((_row, position) => roleLines(overview, id, position)),
  ];
  const title = overview.mode === 'report' ? `${name} (report mode: not enforced)` : name;
  return [`subgraph ${id}[${label(title)}]`, ...body.map((line) => `  ${line}`), 'end'];
}

/** A flowchart from roles, by their scopes, to actions and the policies on them. */
export function toMermaid(overviews: readonly Overview[]): string {
  return ['flowchart LR', ...overviews.flatMap(subgraph).map((line) => `  ${line}`), ''].join('\n');
}
