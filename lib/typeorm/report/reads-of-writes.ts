import { actionFor } from '../../access/decision/context.js';
import { hidesColumns, prepareView, readableView } from '../../access/decision/view.js';
import { AS_SYSTEM } from '../../access/report-mode.js';
import { describeUnmappedRead } from '../../access/write/fields.js';
import { isFalse } from '../../condition/tree.js';
import type { Builder } from '../internals.js';
import { during } from '../statement/execution.js';
import { findOwnReads } from '../write/own-references.js';
import { limitsOn, noteFiltered } from './limits.js';
import type { Rehearsal } from './rehearsal.js';

async function noteReturning(rehearsal: Rehearsal, builder: Builder): Promise<void> {
  const { protection, acting } = rehearsal;
  const { mainAlias, returning, queryType } = builder.expressionMap;
  const resource = mainAlias!.hasMetadata && rehearsal.resourceOf(mainAlias!.metadata);
  if (!returning || !acting || !resource) return;
  const table = protection.tableOf(mainAlias!.metadata, acting);
  await prepareView(acting.caller, acting.frame, table);
  const view = readableView(acting.caller, acting.frame, table);
  const list = builder.createReturningExpression(queryType);
  const { columns, unmapped } = findOwnReads(protection, builder, table, list, 'returning');
  if (unmapped !== undefined && hidesColumns(view)) {
    return rehearsal.note({
      kind: 'write',
      decision: 'deny',
      resource: resource.name,
      action: undefined,
      reason: `This write would be refused: ${describeUnmappedRead(table, unmapped)}`,
      fix: `If the code is trusted, ${AS_SYSTEM}.`,
    });
  }
  const hidden = columns.filter(
    ({ primary, field }) => !primary && (isFalse(view.rows) || view.ruleOf(field)),
  );
  const fields = [...new Set(hidden.map(({ field }) => field))];
  if (fields.length === 0) return;
  rehearsal.note({
    kind: 'read',
    decision: 'filter',
    resource: resource.name,
    action: actionFor(acting.frame, resource, 'read').name,
    fields,
    reason: `In what this write of ${resource.name} returns, ${fields.join(', ')} could be NULL.`,
    fix: `If the code needs that, use grant.withFields(), or ${AS_SYSTEM}.`,
  });
}

/** Notes what a write's subqueries and RETURNING would not see. An enforced write has no `sent`, as a copy of it is sent. */
export async function noteReadsOfWrite(
  rehearsal: Rehearsal,
  builder: Builder,
  sent: string | undefined,
): Promise<void> {
  const render = (copy = builder.clone()): string => during(copy, {}, () => copy.getQuery());
  for (const limited of await limitsOn(rehearsal, sent ?? render(), 'write'))
    noteFiltered(rehearsal, limited);
  await noteReturning(rehearsal, builder);
}
