import { currentFrame, type Frame } from '../../access/decision/context.js';
import type { View } from '../../access/decision/view.js';
import type { Bag } from '../../support/objects.js';
import { privateSlot } from '../../support/private-slot.js';
import {
  bindParameters,
  type Builder,
  type Patch,
  type RelationMetadata,
  type Statement,
} from '../internals.js';
import { Protection, type Acting } from '../protection.js';
import { approve, refuseUnchecked } from '../raw-guard.js';
import type { HydrationPlan } from '../read/hydration-plan.js';
import { expand, type Draft, type Expanded } from './draft.js';
import { Expansion, type Fragment } from './expansion.js';
import { marker, reverse, stripMarkers } from './markers.js';
import { templateOf } from './parse-template.js';
import { EMPTY_PLAN, sharedPlan, type StatementPlan } from './plan.js';
import { Shape } from './shape.js';
import { prepareSites } from './site-view.js';
import { EMPTY_TEMPLATE } from './template.js';

/** What a builder's statement is being run as. It is set on the builder only for that time. */
export interface Execution {
  /** Default: the frame in which the statement is rendered. */
  readonly frame?: Frame;
  /** The relation whose rows TypeORM is loading with it. */
  readonly loading?: RelationMetadata;
  /** Whether its rows become entities, or choose the page of those that will. */
  readonly purpose?: 'entities' | 'page';
  /** For a write that has been judged: the SQL that its markers stand for. */
  fragments?: Fragment[];
  /** Set on a write that has been judged, whose table needs no further check. */
  readonly checked?: boolean;
  /** Set on the copy of a builder that is made to run a write once its checks are done. */
  readonly ready?: boolean;
  /** The fragment that its WHERE clause must include. */
  readonly guard?: number;
  /** The fragment that its WHERE clause starts with, and whose brackets `guard` closes. */
  readonly opening?: number;
  /** Rewrites its RETURNING clause. */
  readonly returning?: (sql: string) => string;
  /** Set where its rows become entities. */
  readonly loader?: EntityLoader;
  /** Set while it is rendered for the system, to whose statements nothing is added. */
  isUnmarked?: boolean;
  /** Set once it has been rendered. */
  statement?: Statement;
  /** Set once the rules are in it. `views` has the caller's for each site. */
  planned?: {
    readonly plan: Pick<StatementPlan, 'secrets' | 'cleared' | 'hydration'>;
    readonly acting?: Acting;
    readonly views?: readonly View[];
  };
}

/** The builder's side of a statement that loads entities. */
export interface EntityLoader {
  /** Adds what loading them needs to the statement. */
  plan(expansion: Expansion): HydrationPlan;
  /** Adds all that `plan` depends on to a shape. The system has no `acting`. */
  describe(acting: Acting | undefined, shape: Shape): void;
  /** Whether no cache and no subscriber sees the rows as the database gives them. */
  isUnobserved(): boolean;
}

/** A statement on its way to a runner. Without `expanded`, only that runner can tell what it means. */
interface Pending {
  readonly draft: Draft;
  readonly expanded?: Expanded;
}

const pending = privateSlot<object, Pending>();
const EXECUTION = Symbol('execution');

type Running = Builder & { [EXECUTION]?: Execution };

export function executionOf(builder: Builder): Execution | undefined {
  return (builder as Running)[EXECUTION];
}

export function setExecution(builder: Builder, execution: Execution | undefined): void {
  (builder as Running)[EXECUTION] = execution;
}

/** For TypeORM's methods that render their statement before they first wait. */
export function during<T>(builder: Builder, execution: Execution, start: () => T): T {
  const outer = executionOf(builder);
  setExecution(builder, execution);
  try {
    return start();
  } finally {
    setExecution(builder, outer);
  }
}

/** By the list of a statement's parameters. */
export function pendingOf(parameters: object): Pending | undefined {
  return pending.get(parameters);
}

function finishDraft(draft: Draft): Statement {
  const { protection, sql, parameters, execution } = draft;
  const template = templateOf(protection, sql);
  const plain = (): Statement =>
    bindParameters(protection.dataSource, stripMarkers(protection, sql), parameters);
  if (execution && template.isGuess) {
    // It is never sent, but the query cache takes it for a key.
    const isKeyed = !template.objection && draft.frame.session !== undefined;
    const statement = isKeyed ? expand(draft, template).statement : plain();
    pending.set(statement[1], { draft });
    return statement;
  }
  const expanded = expand(draft, template);
  // A whole row must not list a column that is never selected, and so may not be in the table yet.
  const isSettled = !expanded.plan.limited.some(
    (site) =>
      template.reach.whole.has(site) && site.metadata.columns.some(({ isSelect }) => !isSelect),
  );
  if (execution) pending.set(expanded.statement[1], isSettled ? { draft, expanded } : { draft });
  return expanded.statement;
}

/** The system's entities remember their origin too. */
function systemPlan(protection: Protection, sql: string, loader: EntityLoader): StatementPlan {
  const shape = new Shape();
  loader.describe(undefined, shape);
  return sharedPlan(protection, sql, shape, () => ({
    ...EMPTY_PLAN,
    pieces: [sql],
    hydration: loader.plan(new Expansion(protection, undefined, EMPTY_TEMPLATE)),
  }));
}

/** Puts the rules of whoever runs it into marked SQL. Without `execution`, it is only for show. */
export function finish(
  protection: Protection,
  given: string,
  parameters: Bag,
  execution?: Execution,
  builder?: Builder,
  reversible = false,
): Statement {
  const { dataSource } = protection;
  const frame = execution?.frame ?? currentFrame();
  const guard = execution?.guard;
  if (guard !== undefined && !given.includes(marker(protection, 'fragment', guard)))
    throw refuseUnchecked(
      protection.registry,
      undefined,
      builder!.expressionMap.mainAlias!.metadata,
    );
  if (frame.system && !execution?.fragments) {
    const isGuarded = builder?.expressionMap.aliases.some((alias) => protection.guardsAlias(alias));
    if (execution?.loader && isGuarded)
      execution.planned = { plan: systemPlan(protection, given, execution.loader) };
    return bindParameters(dataSource, stripMarkers(protection, given), parameters);
  }
  if (!protection.mayConcern(given)) return bindParameters(dataSource, given, parameters);
  const sql = reverse(protection, given);
  return finishDraft({ protection, sql, parameters, frame, execution, builder, reversible });
}

/** Asks the scope resolvers about the tables in marked SQL. */
export function prepareSql(
  protection: Protection,
  render: () => string,
  frame: Frame = currentFrame(),
): Promise<unknown> | undefined {
  if (!protection.resolvesScopes || frame.system) return undefined;
  const sql = render();
  const template = protection.mayConcern(sql) ? templateOf(protection, sql) : EMPTY_TEMPLATE;
  const sites = template.isGuess && !frame.session ? [] : template.sites;
  const acting = sites.length > 0 ? protection.acting(sites[0].metadata, frame) : undefined;
  return acting && prepareSites(protection, acting, sites);
}

function render(builder: Builder, execution: Execution | undefined): string {
  if (!execution || execution.fragments || !(execution.frame ?? currentFrame()).system)
    return builder.getQuery();
  execution.isUnmarked = true;
  try {
    return builder.getQuery();
  } finally {
    execution.isUnmarked = false;
  }
}

export const getQueryAndParameters: Patch<Builder, 'getQueryAndParameters'> = function (original) {
  const protection = Protection.of(this);
  if (!protection) return original.call(this);
  const execution = executionOf(this);
  if (execution?.statement) return execution.statement;
  const statement = finish(
    protection,
    render(this, execution),
    this.getParameters(),
    execution,
    this,
    !execution,
  );
  return execution ? approve(statement) : statement;
};

export const getSql: Patch<Builder, 'getSql'> = function (original) {
  const protection = Protection.of(this);
  if (!protection) return original.call(this);
  const [sql, parameters] = [this.getQuery(), this.getParameters()];
  // TypeORM embeds a subquery's getSql() in the statement around it, so its markers must stay.
  return this.expressionMap.subQuery
    ? bindParameters(protection.dataSource, sql, parameters)[0]
    : finish(protection, sql, parameters, undefined, this)[0];
};
