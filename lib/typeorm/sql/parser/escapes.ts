import { getOrCreate } from '../../../support/objects.js';
import type { Dialect } from '../dialect.js';
import { ESCAPES, tokenize, type Escapes } from './tokens.js';

export type { Escapes };

/** The settings under which SQL could be valid, if they would split it differently. */
export function escapesThatMatter(sql: string, dialect: Dialect['name']): readonly Escapes[] {
  const settings = ESCAPES[dialect];
  if (!/\\['"]/.test(sql)) return settings.slice(0, 1);
  const readings = new Map<string, Escapes>();
  for (const escapes of settings) {
    const tokens = tokenize(sql, dialect, escapes);
    const isBroken = tokens.some(
      ({ kind, text }) => kind === 'unreadable' && /^['"\\]$/.test(text),
    );
    if (!isBroken) getOrCreate(readings, tokens.map(({ end }) => end).join(), () => escapes);
  }
  return readings.size > 0 ? [...readings.values()] : settings.slice(0, 1);
}
