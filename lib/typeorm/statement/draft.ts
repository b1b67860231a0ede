import type { Frame } from '../../access/decision/context.js';
import { GrantError } from '../../support/errors.js';
import type { Bag } from '../../support/objects.js';
import { bindParameters, type Builder, type Statement } from '../internals.js';
import type { Acting, Protection } from '../protection.js';
import { refuseSql } from '../raw-guard.js';
import { MAX_PARAMETERS } from '../sql/dialect.js';
import type { Execution } from './execution.js';
import { Expansion, type ExpansionOptions } from './expansion.js';
import { Trait } from './markers.js';
import { arePlainValues, findUnmatched, unwrap } from './placeholders.js';
import { fillPlan, sharedPlan, type StatementPlan } from './plan.js';
import { fullTextError, runtimeCheckError } from './read-errors.js';
import { Shape } from './shape.js';
import { viewOfSite } from './site-view.js';
import type { Template } from './template.js';

/** A statement before the rules are put in. Without `execution`, it is only for show. */
export interface Draft {
  readonly protection: Protection;
  /** With markers, and with `:name` for each parameter. */
  readonly sql: string;
  readonly parameters: Bag;
  readonly frame: Frame;
  readonly execution?: Execution;
  readonly builder?: Builder;
  /** Whether it came through `query()`. */
  readonly isRaw?: boolean;
  /** Whether its result may come back through `query()`, and so must tell what it was made from. */
  readonly reversible?: boolean;
}

export interface Expanded {
  readonly statement: Statement;
  readonly template: Template;
  readonly plan: StatementPlan;
  readonly stored: ExpansionOptions['stored'];
}

/** Who a statement runs for; `undefined` for the system, or if it touches nothing protected. */
export function actingOn(
  { protection, frame }: Draft,
  { objection, sites }: Template,
): Acting | undefined {
  const touched = objection
    ? (objection.metadata ?? { name: objection.table })
    : sites[0]?.metadata;
  return touched && protection.acting(touched, frame);
}

function refuseUnreadable({ execution, isRaw }: Draft, expansion: Expansion, acting: Acting): void {
  const { template } = expansion;
  for (const site of template.sites) {
    const source = expansion.source(site);
    const { metadata, traits } = site;
    const isLoaded =
      execution?.purpose === 'page' ? traits.includes(Trait.hydrated) : expansion.loaded.has(site);
    if (!isLoaded && source.view.runtime) {
      const why =
        "its policy has accessType 'runtime', which needs loaded entities. Give the check a filter()";
      throw isRaw
        ? refuseSql(acting, { table: metadata.tablePath, metadata, place: site.alias, why }, 'read')
        : runtimeCheckError(metadata);
    }
    const searched = template.reach.matched.get(site)?.find((column) => source.visibility(column));
    if (searched) throw fullTextError(metadata.name, searched.propertyPath);
  }
  if (template.objectionToExtras && expansion.selectsExtras)
    throw refuseSql(acting, template.objectionToExtras, 'read');
}

function makePlan(
  draft: Draft,
  template: Template,
  acting: Acting | undefined,
  options: ExpansionOptions,
): StatementPlan {
  const { protection, execution } = draft;
  const expansion = new Expansion(protection, acting, template, options);
  const hydration = template.sites.length > 0 ? execution?.loader?.plan(expansion) : undefined;
  if (acting && execution) refuseUnreadable(draft, expansion, acting);
  const sql = expansion.toSql(draft.reversible && acting !== undefined);
  const { compiler, secrets, cleared } = expansion;
  const sources = acting ? template.sites.map((site) => expansion.source(site)) : [];
  return {
    pieces: compiler.piecesOf(sql),
    gaps: compiler.gaps,
    parameters: compiler.parameters,
    secrets,
    cleared,
    hidesRows: sources.some(({ hidesRows, hasJoins }) => hidesRows || hasJoins),
    hasHandWrittenRules: sources.some(({ hasHandWrittenRules }) => hasHandWrittenRules),
    limited: sources.filter(({ hidesColumns }) => hidesColumns).map(({ site }) => site),
    hydration,
  };
}

/** What a statement's plan depends on; `undefined` if it is of no use to another statement. */
function shapeOf(
  { execution }: Draft,
  template: Template,
  acting: Acting | undefined,
  { views = [], fragments = [], fenced, stored, hasPlainValues, clearsRows }: ExpansionOptions,
): Shape | undefined {
  if (!template.isReusable || !execution || fenced || stored?.size) return undefined;
  if (!acting && template.sites.length > 0) return undefined;
  const shape = new Shape();
  for (const view of views) shape.addView(view);
  for (const { inputs } of fragments) {
    if (!inputs) return undefined;
    shape.parts.push(...inputs.others);
    for (const condition of inputs.conditions) shape.addCondition(condition);
  }
  shape.parts.push(execution.purpose, execution.loading, hasPlainValues, clearsRows);
  if (acting) execution.loader?.describe(acting, shape);
  return shape.isComplete ? shape : undefined;
}

/** Throws `GRANT_LIMIT` if `parameterCount` exceeds the database's limit only because of the rules. */
function throwIfTooManyParameters(
  { protection, sql, parameters }: Draft,
  parameterCount: number,
): void {
  const limit = MAX_PARAMETERS[protection.dialect.name];
  if (parameterCount <= limit) return;
  const ownCount = bindParameters(protection.dataSource, sql, parameters)[1].length;
  if (ownCount > limit) return;
  throw new GrantError(
    'GRANT_LIMIT',
    `This statement has ${ownCount} parameters and the caller's rules add ${parameterCount - ownCount}, which exceeds the database's limit of ${limit}. Split the list of values into smaller batches.`,
  );
}

/** Puts the rules of whoever runs it into a statement, or refuses it. */
export function expand(
  draft: Draft,
  template: Template,
  { stored, fenced }: Pick<ExpansionOptions, 'stored' | 'fenced'> = {},
): Expanded {
  const { protection, execution, parameters, builder } = draft;
  const acting = actingOn(draft, template);
  if (acting && execution && template.objection)
    throw refuseSql(acting, template.objection, execution.fragments ? 'write' : template.kind);
  const fragments = execution?.fragments;
  if (fragments?.length && (!template.sound || !template.understood)) {
    throw new SyntaxError(
      'The criteria of this write have unbalanced brackets, or a comment that runs past their end. Correct them.',
    );
  }
  const views = acting && template.sites.map((site) => viewOfSite(protection, acting, site));
  const hasPlainValues =
    builder !== undefined &&
    (template.page !== undefined || views?.some(({ rules }) => rules.length > 0) === true) &&
    arePlainValues(parameters, protection.dialect.name);
  const clearsRows = hasPlainValues && execution?.loader?.isUnobserved() === true;
  const choosesPage = execution?.purpose === 'page';
  const options = { views, fragments, fenced, stored, hasPlainValues, clearsRows, choosesPage };
  const shape = shapeOf(draft, template, acting, options);
  const plan = shape
    ? sharedPlan(protection, template, shape, () =>
        makePlan(draft, template, acting, { ...options, shape }),
      )
    : makePlan(draft, template, acting, options);
  if (execution) execution.planned = { plan, acting, views };

  const [sql, own] = fillPlan(protection, template, plan, shape?.comparisons ?? []);
  const isCounted =
    execution && protection.dialect.name !== 'postgres' && Object.keys(own).length > 0;
  const unmatched = isCounted && findUnmatched(template, parameters);
  if (unmatched) {
    throw new SyntaxError(
      `The parameter ${unmatched} has no value, or stands in a string or a comment, so the values would go to the wrong places. Give it a name and a value, or take it out.`,
    );
  }
  const all = Object.assign({}, parameters, own);
  const [text, values] = bindParameters(protection.dataSource, sql, all);
  if (execution) throwIfTooManyParameters(draft, values.length);
  return { statement: [text, values.map(unwrap)], template, plan, stored };
}
