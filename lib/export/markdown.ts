import { printable } from '../access/describe/terminal.js';
import type { Cell, FieldState, Overview } from './overview.js';
import {
  declarationTables,
  MATRIX_NOTE,
  notesOn,
  reachText,
  roleLabel,
  type Table,
} from './tables.js';

const ENTITIES: Partial<Record<string, string>> = { '&': '&amp;', '<': '&lt;', '>': '&gt;' };

/** An underscore inside a word has no meaning, so names such as own_draft stay searchable. */
function escape(text: string): string {
  return printable(text)
    .replace(
      /[&<>\\`*[\]|~$]|(?<![\p{L}\p{N}])_|_(?![\p{L}\p{N}])/gu,
      (mark) => ENTITIES[mark] ?? `\\${mark}`,
    )
    .replace(/:(?=\/\/)|(?<=www)\./gi, '\\$&');
}

/** At the start of a line, more characters have a meaning. */
function paragraph(text: string): string {
  return escape(text.trim()).replace(/^[#+=-]|(?<=^\d+)[.)]/, '\\$&');
}

function table({ title, head, rows }: Table): string {
  const row = (cells: readonly string[]): string => `| ${cells.join(' | ')} |`;
  return [
    `### ${title}\n`,
    row(head.map(escape)),
    row(head.map(() => '---')),
    ...rows.map((cells) => row(cells.map((lines) => lines.map(escape).join('<br>')))),
  ].join('\n');
}

function cellLines(cell: Cell): string[] {
  const limited = (state: FieldState, label: string): string[] => {
    const names = Object.keys(cell.fields ?? {}).filter((name) => cell.fields![name] === state);
    return names.length > 0 ? [`${label}: ${names.join(', ')}`] : [];
  };
  return [
    reachText(cell),
    ...cell.policies.map((policy) => `policy: ${policy}`),
    ...limited('closed', 'without'),
    ...limited('masked', 'masked'),
    ...limited('conditional', 'on some rows'),
  ];
}

function section(overview: Overview): string[] {
  const { name, description, actions, matrix } = overview;
  const access: Table = {
    title: 'Access',
    head: [
      'Role',
      ...actions.map((one) => (one.name === one.type ? one.name : `${one.name} (${one.type})`)),
    ],
    rows: matrix.map((row) => [[roleLabel(row)], ...row.cells.map(cellLines)]),
  };
  return [
    `## ${escape(name)}`,
    ...(description ? [paragraph(description)] : []),
    table(access),
    ...notesOn(overview),
    ...declarationTables(overview).map(table),
  ];
}

export function toMarkdown(overviews: readonly Overview[]): string {
  return `${['# Authorization rules', MATRIX_NOTE, ...overviews.flatMap(section)].join('\n\n')}\n`;
}
