/** A permission string, with the file and line that hold it. */
export interface Stored {
  readonly location: string;
  readonly permission: string;
}

/** Whether a heading or a key is the one that holds the permissions. */
export type IsColumn = (name: string) => boolean;

export function columnNamed(given: string | undefined): IsColumn {
  const plain = (name: string): string =>
    name
      .normalize()
      .toLowerCase()
      .replace(/[\s_-]/g, '');
  return (name) =>
    given === undefined
      ? /^permission(string)?s?$/.test(plain(name))
      : plain(name) === plain(given);
}

/** For text in a place where no permission is expected, and where one must not go unchecked. */
export function looksLikeOne(value: unknown): boolean {
  return typeof value === 'string' && /^!?[\p{L}*][^\s:]*:[^\s/]\S*$/u.test(value);
}

/** A deny, or a permission on every row: what no other column's data looks like. */
export function isSurelyOne(text: string): boolean {
  return looksLikeOne(text) && /^(!|[^:]+:\*:)/.test(text);
}

/** A cell may hold a JSON list or a PostgreSQL array or, under a plural heading, a `simple-array`. */
export function permissionsIn(cell: string, isList: boolean): string[] {
  if (/^(|null|\\N)$/i.test(cell)) return [];
  const items = /^[[{](.*)[\]}]$/s.exec(cell)?.[1] ?? (isList ? cell : undefined);
  if (items === undefined) return [cell];
  return Array.from(
    items.matchAll(/"((?:[^"\\]|\\.)*)"|[^\s,][^,\n]*/g),
    ([whole, quoted]) => quoted?.replace(/\\(["\\/])/g, '$1') ?? whole.trim(),
  );
}
