import type { Node } from '../../condition/tree.js';
import { Memo } from '../../support/memo.js';
import { getOrCreate, type Bag } from '../../support/objects.js';
import type { Protection } from '../protection.js';
import type { HydrationPlan } from '../read/hydration-plan.js';
import { SqlCompiler, type Rows } from '../sql/compiler.js';
import { marker, type Site } from './markers.js';
import { blankIn, type Comparison, type Shape } from './shape.js';
import type { Template } from './template.js';

/** A comparison whose SQL is written for each caller, since its form can depend on its values. */
interface Gap {
  readonly comparison: Comparison;
  readonly rows: Rows;
}

/** A value in the result that is hidden unless a flag beside it is set. */
export interface Cleared {
  readonly label: string;
  readonly unless: string;
}

/** A statement with the rules put in. It holds nothing of the caller for whom it was made. */
export interface StatementPlan {
  /** Text, with the number of a gap wherever one stands. */
  readonly pieces: readonly (string | number)[];
  readonly gaps: readonly Gap[];
  readonly parameters: Bag;
  /** The columns that were added, which the caller must never see. */
  readonly secrets: readonly string[];
  readonly cleared: readonly Cleared[];
  /** Whether a condition removes rows, on which the database may evaluate the app's expressions first. */
  readonly hidesRows: boolean;
  readonly hasHandWrittenRules: boolean;
  /** The sites that have hidden columns. */
  readonly limited: readonly Site[];
  readonly hydration?: HydrationPlan;
}

export const EMPTY_PLAN: StatementPlan = {
  pieces: [],
  gaps: [],
  parameters: {},
  secrets: [],
  cleared: [],
  hidesRows: false,
  hasHandWrittenRules: false,
  limited: [],
};

/** Leaves a gap for each comparison whose values are blank. */
export class PlanCompiler extends SqlCompiler {
  readonly gaps: Gap[] = [];

  constructor(
    private readonly protection: Protection,
    { prefix, tableCount }: Template,
  ) {
    super(protection, false, prefix, tableCount);
  }

  piecesOf(sql: string): StatementPlan['pieces'] {
    if (this.gaps.length === 0) return [sql];
    const gap = new RegExp(String.raw`/\*${this.protection.nonce}\|gap\|(\d+)\*/`);
    return sql.split(gap).map((piece, index) => (index % 2 ? Number(piece) : piece));
  }

  override compile(node: Node, rows: Rows): string {
    if (blankIn(node) === undefined) return super.compile(node, rows);
    const { gaps } = this;
    let index = gaps.findIndex((gap) => gap.comparison === node && gap.rows[0] === rows[0]);
    if (index < 0) index = gaps.push({ comparison: node as Comparison, rows }) - 1;
    return marker(this.protection, 'gap', index);
  }
}

/** The SQL of a plan with one caller's values, and those values by name. */
export function fillPlan(
  protection: Protection,
  { prefix }: Template,
  { pieces, gaps, parameters }: StatementPlan,
  comparisons: readonly Comparison[],
): [sql: string, parameters: Bag] {
  if (gaps.length === 0) return [pieces[0] as string, parameters];
  const compiler = new SqlCompiler(protection, false, `${prefix}_own`);
  const filled = gaps.map(({ comparison: blank, rows }) => {
    const given = comparisons[blankIn(blank)!];
    // A filter that skips a table asks the same of another column.
    const { column } = blank;
    return compiler.compile(given.column === column ? given : { ...given, column }, rows);
  });
  let sql = '';
  for (const piece of pieces) sql += typeof piece === 'string' ? piece : filled[piece];
  return [sql, Object.assign(compiler.parameters, parameters)];
}

const CACHE_BYTES = 4_000_000;
const memos = new WeakMap<Protection, Memo<Template | string, StatementPlan>>();

function newMemo(): Memo<Template | string, StatementPlan> {
  return new Memo(CACHE_BYTES, (_template, { pieces }) => 2000 + 2 * pieces.join('').length);
}

/** The plan of a template for every caller whose rules have this shape, or of a text for the system. */
export function sharedPlan(
  protection: Protection,
  template: Template | string,
  shape: Shape,
  make: () => StatementPlan,
): StatementPlan {
  return getOrCreate(memos, protection, newMemo).get(template, shape.parts, make);
}
