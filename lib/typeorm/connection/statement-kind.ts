// What a statement does to the state of its connection. Only known forms get a kind of their own:
// any other may have ended the transaction or changed the schema.

/** `neutral` statements read no rows and change no state that matters here. */
export type StatementKind =
  'begin' | 'commit' | 'rollback' | 'rollback-to' | 'neutral' | 'select' | 'write' | 'unknown';

const PATTERNS: readonly (readonly [StatementKind, RegExp])[] = [
  // Without FROM, a SELECT is usually sent for the side effect of a function.
  ['select', /^SELECT\b[^]*?\bFROM\b/i],
  ['write', /^(INSERT|UPDATE|DELETE|WITH)\b/i],
  ['begin', /^(START TRANSACTION|BEGIN)\b/i],
  ['commit', /^COMMIT\s*;?$/i],
  ['rollback', /^ROLLBACK\s*;?$/i],
  ['rollback-to', /^ROLLBACK TO\b/i],
  ['neutral', /^(SAVEPOINT|RELEASE|SET TRANSACTION|SHOW)\b/i],
];
const LEADING_COMMENT = /^\s*(\/\*(?!M?!)[^]*?\*\/\s*)?/;
const HIDDEN_EFFECT = /;\s*\S|set_config/i;

export function getStatementKind(sql: string): StatementKind {
  const text = sql.replace(LEADING_COMMENT, '');
  if (HIDDEN_EFFECT.test(text)) return 'unknown';
  return PATTERNS.find(([, pattern]) => pattern.test(text))?.[0] ?? 'unknown';
}
