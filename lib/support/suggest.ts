function editDistance(a: string, b: string): number {
  let twoBack: number[] = [];
  let previous = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const replace = previous[j - 1] + (a[i - 1] === b[j - 1] ? 0 : 1);
      const swapped = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      row[j] = Math.min(previous[j] + 1, row[j - 1] + 1, swapped ? twoBack[j - 2] + 1 : replace);
    }
    [twoBack, previous] = [previous, row];
  }
  return previous[b.length];
}

/** A sentence, with a leading space, that offers the nearest known name or else lists a few. */
export function suggest(name: string, known: Iterable<string>): string {
  const names = [...new Set(known)];
  let nearest: string | undefined;
  let least = Math.max(2, Math.floor(name.length / 3)) + 1;
  for (const candidate of names) {
    if (Math.abs(candidate.length - name.length) >= least) continue;
    const distance = editDistance(name.toLowerCase(), candidate.toLowerCase());
    if (distance < least) [nearest, least] = [candidate, distance];
  }
  if (nearest !== undefined) return ` Did you mean "${nearest}"?`;
  if (names.length === 0) return '';
  return ` Known: ${names.slice(0, 12).join(', ')}${names.length > 12 ? ', …' : ''}.`;
}
