import { targetOf, type Assignment, type TargetFact } from '../../access/write/change.js';
import { refusalMessage, refuseWrite } from '../../access/refusal.js';
import {
  askStore,
  keysCondition,
  keyText,
  type Key,
  type RowSet,
} from '../../access/decision/row-store.js';
import { readableView } from '../../access/decision/view.js';
import { unwrapBefore } from '../../access/write/outcome.js';
import type { Requirement, WritePlan } from '../../access/write/plan-write.js';
import { rootOf } from '../../condition/schema.js';
import { same } from '../../condition/simplify.js';
import {
  all,
  and,
  any,
  constant,
  exists,
  isFalse,
  isTrue,
  not,
  type Node,
} from '../../condition/tree.js';
import { isLocal, rewrite, visit, type Rewriter } from '../../condition/walk.js';
import type { GrantForbiddenError } from '../../support/errors.js';
import { getOrCreate, groupBy } from '../../support/objects.js';
import type { Builder } from '../internals.js';
import { lockToRead, lockToWrite, restsOnAbsence, type RowLock } from '../connection/row-locks.js';
import { SqlStore } from '../sql-store.js';
import { ChangedRows } from './changed-rows.js';
import { isMissingParent } from './check-unstored.js';
import { canRollBack } from './table-engines.js';
import { builderFor, lockParents } from './lock-rows.js';
import type { ActingWriter } from './writer.js';

/** Rows that one plan is for. One that is yet to be created has no key; `literal` ones are locked already. */
export interface Batch extends RowSet {
  readonly plan: WritePlan;
  /** What the write changes, which decides how its rows are locked. */
  readonly changed?: readonly Assignment[] | 'deleted';
  /** The builder that holds the parameters of those changes. */
  readonly builder?: Builder;
}

/** What was found of one row before the write. */
export interface Verdict {
  /** `undefined` if the row is gone. */
  readonly permitted: boolean | undefined;
  /** What remains to be asked of the written row. */
  readonly after: readonly Requirement[];
}

interface Questions extends RowSet {
  readonly conditions: readonly Node[];
  readonly lock: RowLock | undefined;
}

/** A written row, and what remains to be asked of it. Without a key it cannot be found. */
export interface Written extends Omit<RowSet, 'keys'> {
  readonly key: Key | undefined;
  readonly after: readonly Requirement[];
}

type Answers = (boolean[] | undefined)[];

// Rows of one save mostly ask the same; looking further back than this would cost more than it saves.
const RECENT_GROUPS = 64;

/** Whether a plan can ride in the WHERE clause of the write itself. */
export function fitsInOneStatement({ permitted, before, after }: WritePlan): boolean {
  return after.length === 0 && isLocal(permitted) && before.every(({ holds }) => isLocal(holds));
}

/** All that such a plan asks of the stored row. */
export function conditionOf({ permitted, before }: WritePlan): Node {
  return all([permitted, ...before.map(({ holds }) => holds)]);
}

/** All that a plan asks of any row, before the write or after it. */
function ruleOf({ permitted, before, after }: WritePlan): Node {
  return all([permitted, ...[...before, ...after].map(({ holds }) => holds)]);
}

function rowSetsOf(rows: readonly Written[]): RowSet[] {
  return [...groupBy(rows, ({ table }) => table).values()]
    .flatMap((own) => [...groupBy(own, ({ literal }) => literal).values()])
    .map((own) => ({ ...own[0], keys: own.flatMap(({ key }) => (key ? [key] : [])) }));
}

/** A condition in which the rows that were just written are nobody's witnesses. */
function apartFrom(written: RowSet, node: Node): Node {
  const exclude: Rewriter = (inner, positive, depth) => {
    if (inner.kind !== 'exists' || !positive || depth === 0) return undefined;
    if (rootOf(inner.relation.target) !== rootOf(written.table)) return undefined;
    return exists(
      inner.relation,
      and(rewrite(inner.where, exclude, true, 1), not(keysCondition(written))),
    );
  };
  return rewrite(node, exclude);
}

/** The 403 for requirements that do not hold. It names every field that is among them. */
export function refuseFor(failed: readonly Requirement[]): GrantForbiddenError {
  const general = failed.find(({ field }) => field === undefined);
  const fields = [...new Set(failed.flatMap(({ field }) => field ?? []))];
  const [{ decision }] = failed;
  const { resource, action } = decision.ruling;
  if (general && (fields.length === 0 || (action.type === 'create' && general === failed[0])))
    return refuseWrite(general.decision, { message: general.message });
  const verb = action.type === 'create' ? 'set' : 'change';
  const also = general?.message ? ` ${general.message}` : '';
  return refuseWrite(decision, {
    message: `You may not ${verb} these fields of ${resource.name}: ${fields.join(', ')}.${also}`,
    fields,
  });
}

/** The error to throw for a failed write. A parent that is missing must look like one that is hidden. */
export function hideMissingParent(
  error: unknown,
  rows: readonly Partial<Pick<Written, 'after'>>[],
): unknown {
  const pointing = rows.flatMap(({ after = [] }) => after.filter(({ apart }) => apart));
  return isMissingParent(error) && pointing.length > 0 ? refuseFor(pointing) : error;
}

/** Whether a create needs the database. Throws for one that is refused by its values alone. */
export function needsDatabase({ before, after }: WritePlan): boolean {
  const failed = before.filter(({ holds }) => isFalse(holds));
  if (failed.length > 0) throw refuseFor(failed);
  return before.length + after.length > 0;
}

/** Throws for whatever a plan refuses with no need to look at a row. */
export function refuseIfHopeless(plan: WritePlan): void {
  if (isFalse(plan.permitted)) {
    throw refuseWrite(plan.decision!, {
      message: plan.objections.find(({ holds }) => isFalse(holds))?.message,
    });
  }
}

/** Asks the database what write plans need to know, and throws the refusals. */
export class Checker {
  constructor(private readonly writer: ActingWriter) {}

  /** Locks the rows, and checks all that can be checked before they are written. */
  async before(batches: readonly Batch[]): Promise<Verdict[][]> {
    const { protection } = this.writer;
    const locks = batches.map(({ table, keys, plan, changed = [] }) =>
      keys.length > 0 ? lockToWrite(protection, table, ruleOf(plan), changed) : undefined,
    );
    await this.lock(batches.map((batch, index) => ({ ...batch, lock: locks[index] })));
    const settle = await this.settleTargets(
      batches.flatMap(({ plan }) => [...plan.before, ...plan.after].map(({ holds }) => holds)),
    );
    const prepared = batches.map((batch, index) => {
      const [before, after] = [batch.plan.before, batch.plan.after].map((list) =>
        list.map((needed) => ({ ...needed, holds: settle(needed.holds) })),
      );
      const earlier = new Set<Node>();
      for (const { holds } of after)
        visit(holds, (node) => node.kind === 'before' && earlier.add(node));
      const conditions = [
        batch.plan.permitted,
        ...before.map(({ holds }) => holds),
        ...[...earlier].map(unwrapBefore),
      ];
      return {
        ...batch,
        before,
        after,
        earlier: [...earlier],
        conditions,
        lock: locks[index],
      };
    });
    const answers = await this.ask(prepared);

    const verdicts = prepared.map(({ keys, conditions, before, after, earlier }, index) => {
      const remaining = new Map<string, Requirement[]>();
      return (keys.length > 0 ? answers[index] : [conditions.map(isTrue)]).map((answer) => {
        if (!answer?.[0]) return { permitted: answer?.[0], after: [] };
        const failed = before.filter((_needed, position) => !answer[position + 1]);
        if (failed.length > 0) throw refuseFor(failed);
        const bits = answer.slice(before.length + 1);
        const known = (node: Node): Node | undefined =>
          node.kind === 'before' ? constant(bits[earlier.indexOf(node)]) : undefined;
        const rest = getOrCreate(remaining, bits.join(), () =>
          after
            .map((needed) => ({ ...needed, holds: rewrite(needed.holds, known) }))
            .filter(({ holds }) => !isTrue(holds)),
        );
        return { permitted: true, after: rest };
      });
    });
    for (const [index, batch] of batches.entries()) {
      if (batch.keys.length > 0 && batch.plan.after.length > 0)
        await this.checkUnstored(batch, verdicts[index]);
    }
    return verdicts;
  }

  /** Checks written rows. One whose key is not known, or that cannot be found, is refused. */
  async after(rows: readonly Written[]): Promise<void> {
    const open = rows.filter(({ after }) => after.length > 0);
    const lists = new Map<readonly Requirement[], Node[]>();
    let written: RowSet[] | undefined;
    const apart = (node: Node): Node =>
      (written ??= rowSetsOf(rows)).reduce((rest, own) => apartFrom(own, rest), node);
    const questions = open.map((row): Questions => {
      const conditions = getOrCreate(lists, row.after, () =>
        row.after.map((needed) => (needed.apart ? apart(needed.holds) : needed.holds)),
      );
      return { ...row, keys: row.key ? [row.key] : [], conditions, lock: 'share' };
    });
    const answers = await this.ask(questions);
    open.forEach(({ after }, index) => {
      const failed = after.filter((_needed, position) => !answers[index][0]?.[position]);
      if (failed.length > 0) throw refuseFor(failed);
    });
  }

  /**
   * The 403 for a row that a plan does not let through; `undefined` if it does, or the row is gone.
   * Unless `always`, a row that the caller cannot read is passed over as if it were not there.
   */
  async refusalOf(
    { plan, table, columns, literal }: Omit<Batch, 'keys'>,
    keys: readonly Key[],
    always: boolean,
    isLocked = true,
  ): Promise<GrantForbiddenError | undefined> {
    const {
      protection,
      runner,
      acting: { caller, frame },
    } = this.writer;
    const before = plan.before.filter(({ holds }) => isLocal(holds));
    const requirements = [...before, ...plan.objections];
    const conditions = [
      plan.permitted,
      readableView(caller, frame, table).rows,
      ...requirements.map(({ holds }) => holds),
    ];
    // A new lock on somebody else's row could deadlock with its owner. MySQL has locked each row that
    // a write looked at, and only a locking read sees past its snapshot.
    const needsLock = isLocked && runner.isTransactionActive && protection.dialect.name === 'mysql';
    const lock = needsLock ? 'share' : undefined;
    const [answers] = await this.ask([{ table, columns, literal, keys, conditions, lock }]);
    for (const [permitted, readable, ...holds] of answers.filter(
      (answer) => answer !== undefined,
    )) {
      const failed = requirements.filter((_needed, index) => !holds[index]);
      if (permitted && failed.some((needed) => before.includes(needed)))
        return refuseFor(failed.filter((needed) => before.includes(needed)));
      if (permitted || !(readable || always)) continue;
      // Which policy objects says something about the row, so only its readers are told.
      const objection = readable ? failed.find((needed) => !before.includes(needed)) : undefined;
      return refuseWrite(objection?.decision ?? plan.decision!, {
        message: objection?.message ?? refusalMessage(plan.decision!),
      });
    }
    return undefined;
  }

  /** Where a write could not be taken back, what would be asked after it is asked beforehand as well. */
  private async checkUnstored(batch: Batch, verdicts: readonly Verdict[]): Promise<void> {
    const { writer } = this;
    const { table, changed = 'deleted' } = batch;
    if (
      changed === 'deleted' ||
      (await canRollBack(writer, writer.protection.entityMetadata(table)))
    )
      return;
    const builder = batch.builder ?? builderFor(writer, table);
    for (const [after, indexes] of groupBy(verdicts.keys(), (index) => verdicts[index].after)) {
      if (after.length === 0) continue;
      const rows = { ...batch, keys: indexes.map((index) => batch.keys[index]) };
      const failed = await new ChangedRows(writer, builder, rows, changed).failing(after);
      if (failed.length > 0) throw refuseFor(failed);
    }
  }

  /** A statement that waited for a row's lock still reads other tables as they were when it began. */
  private async lock(batches: readonly (Batch & Pick<Questions, 'lock'>)[]): Promise<void> {
    const open = batches.filter(
      ({ lock, literal, plan }) => lock && !literal && !isLocal(ruleOf(plan)),
    );
    for (const own of groupBy(open, ({ table }) => table).values()) {
      const rule = all([...new Set(own.map(({ plan }) => plan.permitted))]);
      const rows = any(own.map(keysCondition));
      await lockParents(this.writer, own[0].table, rule, rows);
    }
    await this.ask(open.map((batch) => ({ ...batch, conditions: [] })));
  }

  /** Answers the questions about linked rows, and gives a function that puts the answers in. */
  private async settleTargets(conditions: readonly Node[]): Promise<(node: Node) => Node> {
    const facts = new Set<TargetFact>();
    for (const condition of conditions)
      visit(condition, (node) => void (targetOf(node) && facts.add(targetOf(node)!)));
    const { protection } = this.writer;
    const questions = [...facts].map(({ table, columns, key, where, byRule }): Questions => ({
      table,
      columns,
      keys: [key],
      conditions: [where],
      // The foreign key's own lock is a weak one, and whoever adds a child often changes its parent next.
      lock: !byRule
        ? 'key'
        : restsOnAbsence(where)
          ? 'share'
          : lockToRead(protection, table, where),
    }));
    const answers = await this.ask(questions);
    const known = new Map(
      [...facts].map((fact, index) => [fact, constant(answers[index][0]?.[0] === true)]),
    );
    return (node) =>
      known.size === 0 ? node : rewrite(node, (inner) => known.get(targetOf(inner)!));
  }

  /** Questions that are the same but for their keys share one statement. */
  private async ask(questions: readonly Questions[]): Promise<Answers[]> {
    const { protection, runner, acting } = this.writer;
    const groups: {
      first: Questions;
      keys: Map<string, Key>;
      answers?: Map<string, boolean[] | undefined>;
    }[] = [];
    const isAlike = (a: Questions, b: Questions): boolean =>
      a.table === b.table &&
      a.lock === b.lock &&
      a.literal === b.literal &&
      a.columns.every((column, index) => column === b.columns[index]) &&
      a.conditions.length === b.conditions.length &&
      a.conditions.every((condition, index) => same(condition, b.conditions[index]));
    const homes = questions.map((question) => {
      let group = groups.slice(-RECENT_GROUPS).findLast(({ first }) => isAlike(first, question));
      if (!group) groups.push((group = { first: question, keys: new Map() }));
      for (const key of question.keys) group.keys.set(keyText(key), key);
      return group;
    });
    for (const group of groups) {
      const { table, columns, literal, conditions, lock } = group.first;
      const answers = await askStore(
        acting.caller.registry,
        new SqlStore(protection, runner, lock),
        { table, columns, literal, keys: [...group.keys.values()] },
        conditions,
      );
      group.answers = new Map([...group.keys.keys()].map((text, index) => [text, answers[index]]));
    }
    return questions.map(({ keys }, index) =>
      keys.map((key) => homes[index].answers!.get(keyText(key))),
    );
  }
}
