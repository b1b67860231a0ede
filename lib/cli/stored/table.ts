import { parse, type CsvError, type Info } from 'csv-parse/sync';
import { configError, messageOf } from '../../support/errors.js';
import { columnNamed, isSurelyOne, looksLikeOne, permissionsIn, type Stored } from './stored.js';

const DELIMITERS = [',', ';', '\t', '|', '│'];
/** A title and a few notes may stand above the headings. */
const MOST_LINES_ABOVE = 10;
/** Comments, and the rules and the count that psql and mysql print around a result. */
const DECORATION = /^\s*(#.*|[-+=|\s\u2500-\u257f]*|\(\d+ [^\s:]+\)|\d+ rows? in set.*|sep=.)$/;

interface Row {
  readonly line: number;
  readonly cells: readonly string[];
}

/** Parses `text` as CSV, less its comments and borders. With no `delimiter`, a row is one cell. */
function parseRows(text: string, file: string, delimiter: string | undefined): Row[] {
  const rows: Row[] = [];
  let line = 1;
  const addRow = (cells: string[], { lines }: Info): null => {
    const source = cells.join(delimiter);
    // In a table, a row may well start with "#".
    const isData = cells.length > 1 && source.startsWith('#');
    if (isData || !DECORATION.test(source)) rows.push({ line, cells });
    line = lines + 1;
    return null;
  };
  try {
    parse(text, {
      delimiter: delimiter || '\0',
      trim: true,
      relax_quotes: true,
      relax_column_count: true,
      on_record: (cells, info) =>
        addRow(
          cells.map((cell) => cell.trim()),
          info,
        ),
    });
  } catch (error) {
    const cause =
      (error as CsvError).code === 'CSV_QUOTE_NOT_CLOSED'
        ? 'a quote is opened here and never closed. Close it.'
        : messageOf(error);
    throw configError(`${file}:${line}: ${cause}`);
  }
  return rows;
}

/** The line of headings, and the delimiter that makes one of them the wanted column. */
function findHeadings(
  text: string,
  column: string | undefined,
): { line: number; delimiter: string } | undefined {
  const isColumn = columnNamed(column);
  const lines = text.split('\n', MOST_LINES_ABOVE + 1);
  for (const [index, source] of lines.entries()) {
    const holds = (cell: string): boolean => isColumn(cell.replaceAll('"', ''));
    const delimiter = holds(source) ? '' : DELIMITERS.find((it) => source.split(it).some(holds));
    if (delimiter !== undefined) return { line: index + 1, delimiter };
  }
  return undefined;
}

/** One permission to a line, or a column of a table: CSV, TSV, or what a database's client prints. */
export function readTable(text: string, file: string, column: string | undefined): Stored[] {
  const headings = findHeadings(text, column);
  const rows = parseRows(text, file, headings?.delimiter);
  const stored = ({ line }: Row, cell: string, isList = false): Stored[] =>
    permissionsIn(cell, isList).map((permission) => ({ location: `${file}:${line}`, permission }));
  if (!headings) {
    const first = rows.at(0)?.cells[0] ?? '';
    const isTable = !first.includes(':') && DELIMITERS.some((it) => first.includes(it));
    if (column === undefined && !isTable) return rows.flatMap((row) => stored(row, row.cells[0]));
    throw configError(
      `${file}:${rows.at(0)?.line ?? 1}: there is no column "${column ?? 'permission'}". Name the one that holds the permissions with --column.`,
    );
  }
  const isColumn = columnNamed(column);
  const names = rows.find(({ line }) => line === headings.line)?.cells ?? [];
  const columns = [...names.keys()].filter((at) => isColumn(names[at]));
  return rows.flatMap((row) => {
    const { line, cells } = row;
    if (line < headings.line) return looksLikeOne(cells[0]) ? stored(row, cells[0]) : [];
    if (columns.every((at) => cells[at] === names[at]) || cells.every((cell) => !cell)) return [];
    if (columns.some((at) => at >= cells.length) || cells.slice(names.length).some(Boolean)) {
      throw configError(
        `${file}:${line}: this row has ${cells.length} cells, but there are ${names.length} headings. Remove it, or put a cell that holds "${headings.delimiter}" in quotes.`,
      );
    }
    return cells.flatMap((cell, at) => {
      if (columns.includes(at)) return stored(row, cell, /s$/i.test(names[at]));
      const others = column === undefined ? stored(row, cell, true) : [];
      return others.filter(({ permission }) => isSurelyOne(permission));
    });
  });
}
