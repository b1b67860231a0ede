import { ParsedSql } from '../sql/parser/parsed-sql.js';
import type { Slot, SlotKind } from './template.js';

interface Edit {
  readonly start: number;
  readonly end: number;
  readonly slot: Slot;
}

export type StatementKind = 'read' | 'write';

/** A statement's text and structure, and the slots that are cut into it. */
export class StatementText extends ParsedSql {
  private readonly edits: Edit[] = [];

  /** What `onDecision` is told of it. A query is a read even if the parser stopped in it. */
  get kind(): StatementKind {
    return this.outline.isQuery ? 'read' : 'write';
  }

  /** Puts a slot in the place of some characters. `text` is what stands there if no rule applies. */
  cut<T extends SlotKind>(start: number, end: number, text: string, kind: T): T {
    const slot = Object.assign(kind, { text, original: this.sql.slice(start, end) });
    this.edits.push({ start, end, slot: slot as Slot });
    return slot;
  }

  /** The text between the slots, and the slots. One that lies within another is left out. */
  parts(): (string | Slot)[] {
    const parts: (string | Slot)[] = [];
    let position = 0;
    for (const { start, end, slot } of this.edits.sort(
      (a, b) => a.start - b.start || a.end - b.end,
    )) {
      if (start < position) continue;
      parts.push(this.sql.slice(position, start), slot);
      position = end;
    }
    parts.push(this.sql.slice(position));
    return parts.filter((part) => part !== '');
  }
}
