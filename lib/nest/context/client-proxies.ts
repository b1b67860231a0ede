import type { Observable } from 'rxjs';
import { patchLoadedClients } from '../../access/callbacks/clients.js';
import { patchMethod, type AnyFunction } from '../../support/patch-method.js';
import { GRPC_METHOD_FACTORY, SENDING_METHODS } from '../internals.js';
import { subscribeIn } from '../keep-frame.js';

// In a variable, so that a bundler does not demand the package.
const OPTIONAL_PEER = '@nestjs/microservices';

function replyingToSubscriber(send: AnyFunction): AnyFunction {
  return function (...args) {
    return subscribeIn(undefined, send.apply(this, args) as Observable<unknown>);
  };
}

/** Replies come in on a shared connection. Each goes to its subscriber as that subscriber's caller. */
export async function patchClientProxies(): Promise<void> {
  // A provider may have loaded its client since `forRoot`.
  patchLoadedClients();
  const clients = (await import(OPTIONAL_PEER).catch(() => undefined)) as
    Record<string, { prototype: object }> | undefined;
  if (!clients) return;
  for (const [type, method] of SENDING_METHODS)
    patchMethod(clients[type].prototype, method, replyingToSubscriber);
  const [grpc, factory] = GRPC_METHOD_FACTORY;
  patchMethod(
    clients[grpc].prototype,
    factory,
    (original) =>
      function (...args) {
        return replyingToSubscriber(original.apply(this, args) as AnyFunction);
      },
  );
}
