import { printable } from '../access/describe/terminal.js';
import { groupBy } from '../support/objects.js';
import { STYLE } from './html-style.js';
import type { Cell, Overview, RoleRow } from './overview.js';
import {
  declarationTables,
  FIELD_WORDS,
  MATRIX_NOTE,
  notesOn,
  reachText,
  roleLabel,
  type Table,
} from './tables.js';

/** Markup that `tag` has made. Anything else that it is given is text. */
interface Markup {
  readonly markup: string;
}

type Content = Markup | string | number | false | undefined | readonly Content[];

const ENTITIES: Record<string, string> = {
  '&': '&amp;',
  '<': '&lt;',
  '>': '&gt;',
  '"': '&quot;',
  "'": '&#39;',
};

function render(content: Content): string {
  if (content === false || content === undefined) return '';
  if (typeof content !== 'object')
    return printable(String(content)).replace(/[&<>"']/g, (mark) => ENTITIES[mark]);
  return 'markup' in content ? content.markup : content.map(render).join('');
}

/** Escapes every value, so that no call can forget to. */
function tag(
  name: string,
  attributes: Record<string, string | number>,
  ...children: Content[]
): Markup {
  const list = Object.entries(attributes).map(([key, value]) => ` ${key}="${render(value)}"`);
  const end = /^(tr|p|h\d|section|table|nav)$/.test(name) ? '\n' : '';
  return { markup: `<${name}${list.join('')}>${render(children)}</${name}>${end}` };
}

function titled(title: string, kind: string, head: readonly Content[], body: Content): Content {
  const columns = tag(
    'tr',
    {},
    head.map((name) => tag('th', { scope: 'col' }, name)),
  );
  const table = tag('table', { class: kind }, tag('thead', {}, columns), body);
  return [tag('h3', {}, title), tag('div', { class: 'scroll' }, table)];
}

function rowsCell(cell: Cell): Markup {
  const policies = cell.policies.map((policy) => tag('small', {}, `policy: ${policy}`));
  return tag('td', { class: cell.rows, title: cell.condition }, reachText(cell), policies);
}

function actionMatrix({ actions, matrix }: Overview): Content {
  const head = actions.map(({ name, type }) => [name, name !== type && tag('small', {}, type)]);
  const rows = matrix.map((row) =>
    tag('tr', {}, tag('th', { scope: 'row' }, roleLabel(row)), row.cells.map(rowsCell)),
  );
  return titled(
    'Which rows each role may act on',
    'matrix',
    ['Role', ...head],
    tag('tbody', {}, rows),
  );
}

/** Actions that a role may take on the same rows and fields share a line. */
function fieldRows(row: RoleRow): Content {
  const cells = row.cells.filter(({ fields }) => fields !== undefined);
  const groups = [
    ...groupBy(cells, ({ condition, fields }) => JSON.stringify([condition, fields])).values(),
  ];
  const lines = groups.map((alike, index) =>
    tag(
      'tr',
      {},
      index === 0 && tag('th', { scope: 'rowgroup', rowspan: groups.length }, roleLabel(row)),
      tag('th', { scope: 'row' }, alike.map(({ action }) => action).join(', ')),
      tag(
        'td',
        { class: alike[0].rows, title: alike[0].condition },
        reachText(alike[0]),
        alike[0].policies.length > 0 && tag('small', {}, 'subject to policy'),
      ),
      Object.entries(alike[0].fields!).map(([field, state]) =>
        tag('td', { class: `state ${state}`, title: field }, FIELD_WORDS[state]),
      ),
    ),
  );
  return lines.length > 0 && tag('tbody', {}, lines);
}

function fieldMatrix({ fields, matrix }: Overview): Content {
  const bodies = matrix.map(fieldRows);
  const head = ['Role', 'Action', 'Rows', ...fields];
  return (
    bodies.some(Boolean) &&
    titled('Which fields each role may read or change', 'fields', head, bodies)
  );
}

function plainTable({ title, head, rows }: Table): Content {
  const cell = (lines: readonly string[]): Markup =>
    tag(
      'td',
      {},
      lines.map((line) => tag('div', {}, line)),
    );
  return titled(
    title,
    'plain',
    head,
    tag(
      'tbody',
      {},
      rows.map((cells) => tag('tr', {}, cells.map(cell))),
    ),
  );
}

function section(overview: Overview, index: number): Markup {
  const { name, className, description } = overview;
  return tag(
    'section',
    { id: `resource-${index}` },
    tag('h2', {}, `${name} `, tag('small', {}, className)),
    description !== undefined && tag('p', {}, description),
    notesOn(overview).map((note) => tag('p', { class: 'note' }, note)),
    actionMatrix(overview),
    fieldMatrix(overview),
    declarationTables(overview).map(plainTable),
  );
}

/** One page that loads nothing and runs nothing. */
export function toHtml(overviews: readonly Overview[]): string {
  const legend = Object.entries({
    all: 'permitted',
    some: 'under a condition',
    masked: 'shown as a mask',
    none: 'refused or hidden',
  }).map(([kind, meaning]) => tag('span', { class: kind }, meaning));
  const links = overviews.map(({ name }, index) => tag('a', { href: `#resource-${index}` }, name));
  const body = tag(
    'body',
    {},
    tag('h1', {}, 'Authorization rules'),
    tag('p', { class: 'note' }, `${MATRIX_NOTE} Point at a cell for its whole condition.`),
    tag('div', { class: 'legend' }, legend),
    links.length > 1 && tag('nav', {}, links),
    overviews.map(section),
  );
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Authorization rules</title>
<style>${STYLE}</style>
</head>
${body.markup}
</html>
`;
}
