import { compile } from '../../condition/evaluate.js';
import { originOf } from '../../condition/origin.js';
import { isFalse, type Node } from '../../condition/tree.js';
import { presume } from '../../condition/walk.js';
import type { Decision } from '../decision/decision.js';
import type { FieldRule } from '../ruling/field-rules.js';
import { undecidableError } from '../decision/check-record.js';
import type { RowVisibility } from '../decision/view.js';

/** The fields that an actor gets. Any other is hidden. */
export interface FieldAccess {
  /** Those that show their true value or, for a write action, can be changed. */
  readonly visible: string[];
  /** Those that show a mask. */
  readonly masked: string[];
}

function sortFields(
  decision: Decision,
  hidden: Iterable<string>,
  masked: Iterable<string>,
): FieldAccess {
  const names = [...decision.ruling.resource.fields.keys()];
  const [hiddenNames, maskedNames] = [new Set(hidden), new Set(masked)];
  return {
    visible: names.filter((name) => !hiddenNames.has(name) && !maskedNames.has(name)),
    masked: names.filter((name) => maskedNames.has(name)),
  };
}

function fieldsWhere(decision: Decision, holds: (node: Node) => boolean): FieldAccess {
  const closed = decision.fields.filter(({ plain }) => !holds(plain));
  const masked = closed.filter(({ masks }) => masks.some(({ when }) => holds(when)));
  const namesOf = (rules: readonly FieldRule[]): string[] =>
    rules.flatMap(({ fields }) => fields.map(({ name }) => name));
  const access = sortFields(decision, namesOf(closed), namesOf(masked));
  for (const [path, open] of decision.ruling.links)
    if (holds(decision.bind(open))) access.visible.push(path);
  return access;
}

export function fieldsOfResource(decision: Decision): FieldAccess {
  if (!decision.possible) return { visible: [], masked: [] };
  return fieldsWhere(decision, (node) => !isFalse(presume(node, true)));
}

export function fieldsOfRecord(decision: Decision, record: object): FieldAccess {
  const visibility = originOf(record)?.visibility as RowVisibility | undefined;
  // What the database said when this decision loaded the record needs no column to be in memory.
  if (visibility?.readable && visibility.view.decision === decision) {
    return sortFields(
      decision,
      visibility.hidden.map(({ name }) => name),
      visibility.masked.map(({ field }) => field.name),
    );
  }
  const holds = (node: Node): boolean => {
    const answer = compile(node)(record);
    if (answer !== undefined) return answer;
    throw undecidableError(
      `the fields of this ${decision.ruling.resource.name}`,
      node,
      record,
      'Load it, or use await access.serialize().',
    );
  };
  if (!holds(decision.rowsFor(record))) return { visible: [], masked: [] };
  const { type } = decision.ruling.action;
  return fieldsWhere(decision, (node) => holds(presume(node, type !== 'read')));
}
