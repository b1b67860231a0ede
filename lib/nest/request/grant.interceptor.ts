import {
  Injectable,
  type CallHandler,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import { from, mergeMap, type Observable } from 'rxjs';
import { Enhancer } from '../enhancer.js';
import type { Setup } from '../runtime.js';
import { exchangeOf } from './exchange.js';
import { openExchange } from './open-exchange.js';
import { respond } from './response.js';
import { callOf } from './transports.js';

/** The last interceptor of every handler: runs it under the caller's rules, and redacts its result. */
@Injectable()
export class InnerInterceptor extends Enhancer implements NestInterceptor {
  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    const exchange = this.runtime && exchangeOf(callOf(context));
    return exchange ? respond(exchange, next) : next.handle();
  }
}

function hasOtherGlobals({ config }: Setup): boolean {
  return config.getGlobalInterceptors().length + config.getGlobalRequestInterceptors().length > 1;
}

/** The first interceptor: does the same for the app's interceptors, if there are any. */
@Injectable()
export class OuterInterceptor extends Enhancer implements NestInterceptor {
  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    if (!this.runtime) return next.handle();
    const { setup } = this.runtime;
    const route = setup.routes.find(context);
    if (!route || route.handler.entrance.transport === 'field') return next.handle();
    const exchange = exchangeOf(callOf(context));
    if (exchange?.route !== route) {
      // The guard has not run: an instance that binds or wraps its method loses the metadata.
      return from(openExchange(setup, route, context)).pipe(
        mergeMap((opened) => respond(opened, next)),
      );
    }
    if (exchange.enclosed || !(route.interceptors.length > 0 || hasOtherGlobals(setup)))
      return next.handle();
    exchange.enclosed = true;
    return respond(exchange, next);
  }
}
