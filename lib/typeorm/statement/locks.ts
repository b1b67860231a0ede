// On MySQL, a lock does not reach into a derived table, and `FOR UPDATE OF` cannot name one.
import type { Name, TableUse } from '../sql/parser/outline.js';
import type { SiteUses } from './column-uses.js';
import type { StatementText } from './statement-text.js';

function namesTable(parts: readonly Name[], use: TableUse): boolean {
  return parts.at(-1)!.name === (use.alias ?? use.parts.at(-1)!).name;
}

/** Returns the locking clause that applies to `use`, without its OF list; empty if there is none. */
export function getLockClause(text: StatementText, use: TableUse): string {
  const lock = use.select?.locks.find(
    ({ of }) => !of || of.tables.some((parts) => namesTable(parts, use)),
  );
  if (!lock?.of) return text.textOf(lock);
  const strength = text.textOf({ start: lock.start, end: lock.of.start });
  return `${strength} ${text.textOf({ start: lock.of.end, end: lock.end })}`.trimEnd();
}

/** Cuts out each locking clause with an OF list, from which a derived table has to be removed. */
export function cutLocks(text: StatementText, uses: SiteUses): void {
  for (const select of text.dialect === 'mysql' ? text.outline.selects : []) {
    const own = [...uses].filter(([use]) => use.select === select);
    for (const { start, end, of } of select.locks) {
      if (!of) continue;
      text.cut(start, end, text.sql.slice(start, end), {
        kind: 'lock',
        strength: text.textOf({ start, end: of.start }),
        tables: of.tables.map((parts) => ({
          name: parts.map((part) => part.text).join('.'),
          site: own.find(([use]) => namesTable(parts, use))?.[1],
        })),
        waitPolicy: text.textOf({ start: of.end, end }),
      });
    }
  }
}
