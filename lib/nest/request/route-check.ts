import {
  NotFoundException,
  UnauthorizedException,
  type ExecutionContext,
  type HttpException,
} from '@nestjs/common';
import { admit, isRowStored, type Admission, type RouteRow } from '../../access/admission.js';
import type { Caller } from '../../access/decision/caller.js';
import type { StandIn } from '../../access/decision/context.js';
import { forbidden, report } from '../../access/refusal.js';
import { reportFailure, reportFinding, type Scene } from '../../access/report-mode.js';
import { isRowless } from '../../resource/resource.js';
import { advise } from '../../support/advice.js';
import { GrantForbiddenError } from '../../support/errors.js';
import type { Bag } from '../../support/objects.js';
import type { Demand, Route } from '../routes/route.js';
import type { Setup } from '../runtime.js';
import { forTransport, paramOf, requestOf } from './transports.js';

const UNDECLARED = advise(
  'This handler refuses everyone.',
  'It has no @Authorize, @Rbac or @Unguarded. Give it one of them.',
);

const ABOVE_CEILING = advise(
  'This handler is beyond what your credentials allow.',
  'The caller has a ceiling, and only @Rbac([…]) guards the handler, which no permission can name. Give it @Authorize.',
);

function unauthorized(refusal: GrantForbiddenError): UnauthorizedException {
  const { code, ...body } = refusal.getResponse() as Bag;
  const message = `You are not signed in. ${String(body.message)}`;
  return new UnauthorizedException({ ...body, statusCode: 401, error: 'Unauthorized', message });
}

/** Decides one call, and tells the audit feed. */
export class RouteCheck {
  private readonly demand?: Demand;

  constructor(
    private readonly setup: Setup,
    private readonly route: Route,
    private readonly context: ExecutionContext,
    private readonly caller: Caller,
  ) {
    this.demand = route.demand ?? route.demandByVerb?.get(String(requestOf(context).method));
  }

  get standIn(): StandIn | undefined {
    return this.demand?.standIn;
  }

  async pass(): Promise<void> {
    const { route, demand, caller } = this;
    if (route.kind === 'undeclared') {
      if (this.setup.options.mode !== 'report')
        throw this.refuse(new GrantForbiddenError(UNDECLARED));
      return this.wouldRefuse(
        'The handler is undeclared.',
        'Give it @Authorize, @Rbac or @Unguarded.',
      );
    }
    const lacking = this.lackingRoles();
    if (lacking) {
      const reason = `${route.label} demands the role ${lacking.join(' or ')}.`;
      throw this.refuse(
        new GrantForbiddenError('You lack a role that this handler demands.'),
        reason,
      );
    }
    if (!demand) {
      const [other] = route.demandByVerb?.values() ?? [];
      if (other?.standIn.resource.mode === 'report')
        return this.wouldRefuse('Its HTTP method implies no action.', 'Name one in @Authorize.');
      if (other) throw this.refuse(new GrantForbiddenError('This HTTP method implies no action.'));
      if (caller.grantSet.ceilings.some(Boolean))
        throw this.refuse(new GrantForbiddenError(ABOVE_CEILING));
      return this.report('allow', `The caller has the roles that ${route.label} demands.`);
    }
    if (demand.table?.resource.mode === 'report') await this.rehearse(demand.table);
    else if (demand.table) this.require(await admit(caller, demand.table), demand.table);
    const { param } = route;
    const row = param && { column: param.column, value: paramOf(this.context, route, param.name) };
    if (demand.standIn.resource.mode === 'report') return this.rehearse(demand.standIn, row);
    const admission = await admit(caller, demand.standIn, row);
    this.require(admission, demand.standIn);
    const { action, resource } = demand.standIn;
    if (row || admission.decision.total || isRowless(resource, action))
      this.report('allow', 'The action is permitted.');
    else this.report('filter', 'The action is permitted on some rows.');
  }

  private get scene(): Scene {
    const { setup, caller, route } = this;
    return { registry: setup.registry, session: { caller, route } };
  }

  private async rehearse(subject: StandIn, row?: RouteRow): Promise<void> {
    try {
      const { outcome, message } = await admit(this.caller, subject, row);
      if (outcome === 'admitted') return;
      // A row that does not exist is a 404 without rules too.
      if (outcome === 'not-found' && !(await isRowStored(this.caller, subject, row!))) return;
      const { resource, action } = subject;
      this.wouldRefuse(
        outcome === 'forbidden' ? `${message}` : 'The caller may not read the row.',
        `If this caller should get in, grant ${action.name} on ${resource.name}.`,
        subject,
      );
    } catch (error) {
      reportFailure(this.scene, error);
    }
  }

  private wouldRefuse(why: string, fix: string, subject?: StandIn): void {
    reportFinding(this.scene, {
      kind: 'route',
      decision: 'deny',
      resource: subject?.resource.name,
      action: subject?.action.name,
      reason: `This call would be refused: ${why}`,
      fix,
      anonymousFix: subject
        ? 'Nobody is signed in here. If it is public, mark it @Unguarded().'
        : fix,
    });
  }

  private lackingRoles(): readonly string[] | undefined {
    const { grantSet } = this.caller;
    const lacking = this.route.roles.find((list) => !list.some((role) => grantSet.hasRole(role)));
    if (!lacking) return undefined;
    const { bypass } = this.setup.routes;
    return bypass.some(({ role, rolesField }) => grantSet.hasRole(role, rolesField))
      ? undefined
      : lacking;
  }

  private require({ outcome, decision, message }: Admission, subject: StandIn): void {
    if (outcome === 'forbidden')
      throw this.refuse(forbidden(decision, { message }), message, subject);
    if (outcome === 'admitted') return;
    this.report('deny', 'The row is absent, or the caller may not read it.');
    throw this.deliverable(new NotFoundException(`There is no such ${subject.resource.name}.`));
  }

  private refuse(refusal: GrantForbiddenError, reason = refusal.message, subject?: StandIn): Error {
    this.report('deny', reason, subject);
    return this.deliverable(this.caller.actor ? refusal : unauthorized(refusal));
  }

  private deliverable(error: HttpException): Error {
    return forTransport(error, this.context.getType(), this.setup.refusalTypes);
  }

  private report(
    decision: 'allow' | 'deny' | 'filter',
    reason: string,
    subject = this.standIn,
  ): void {
    if (!this.setup.options.onDecision) return;
    const [resource, action] = [subject?.resource.name, subject?.action.name];
    report(this.caller, { kind: 'route', decision, resource, action, reason });
  }
}
