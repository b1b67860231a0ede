import { Injectable, type CanActivate, type ExecutionContext } from '@nestjs/common';
import { configError } from '../../support/errors.js';
import { Enhancer } from '../enhancer.js';
import { openExchange, waitingFrames } from './open-exchange.js';
import { callOf } from './transports.js';

const admitted = (): boolean => true;

/** The last guard of every handler. */
@Injectable()
export class GrantGuard extends Enhancer implements CanActivate {
  canActivate(context: ExecutionContext): boolean | Promise<boolean> {
    if (!this.runtime) return true;
    const { setup } = this.runtime;
    const route = setup.routes.find(context);
    // Below a root field, the schema's own wrapper has judged a field resolver already.
    if (route?.handler.entrance.transport === 'field' && !waitingFrames.get(callOf(context)))
      return true;
    if (route) return openExchange(setup, route, context).then(admitted);
    throw configError(
      `${context.getClass().name} was not found at boot, so its rules are not known. Register it as a class, not through a request-scoped factory.`,
    );
  }
}
