// Node runs a connection's callbacks in the async context in which it was opened. Here that context
// is only lent, for as long as nobody else uses the connection.
import { ChildProcess } from 'node:child_process';
import { Socket as DatagramSocket } from 'node:dgram';
import { Server, Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { isObject, processWide, type Bag } from '../../support/objects.js';
import { patchMethod } from '../../support/patch-method.js';
import { privateSlot } from '../../support/private-slot.js';
import {
  currentFrame,
  NO_FRAME,
  UNKNOWN_CALLER,
  runInFrame,
  type ConnectionContext,
} from '../decision/context.js';
import { guardCallback, lastingFrame, mayRunIn, wrapCallbacks } from './callback.js';
import { patchLoadedClients } from './clients.js';

// Frozen, since jest takes globals apart after each file, and the patches outlive the file.
const connectionContexts = processWide('connectionContexts', () =>
  Object.freeze(privateSlot<object, ConnectionContext>()),
);

function use(connection: object): ConnectionContext | undefined {
  const context = connectionContexts.get(connection);
  if (context && !mayRunIn(currentFrame(), context.openersFrame))
    context.openersFrame = UNKNOWN_CALLER;
  return context;
}

/** A client that connected before these patches were in place has no opener that we know. */
function useToSend(connection: object): ConnectionContext | undefined {
  const { server, connecting, pending } = connection as Bag;
  const isOpenClient = !server && (connecting === true || pending === false);
  if (isOpenClient && !connectionContexts.get(connection) && currentFrame().session)
    connectionContexts.set(connection, { openersFrame: UNKNOWN_CALLER });
  return use(connection);
}

/** `carrier` is the connection that this one runs over, as TLS does after STARTTLS. */
function open(connection: object, carrier?: unknown): ConnectionContext {
  const context = use(connection) ??
    (isObject(carrier) ? use(carrier) : undefined) ?? { openersFrame: lastingFrame() };
  connectionContexts.set(connection, context);
  if (context.openersFrame.session || context.openersFrame.system) patchLoadedClients();
  return context;
}

function patchConnection(prototype: object, opening: string, sending: readonly string[]): void {
  patchMethod(
    prototype,
    opening,
    (original) =>
      function (...args) {
        return runInFrame(open(this), () => original.apply(this, args));
      },
  );
  // The handle's own context will not do: TLS makes it earlier, and an HTTP agent replaces it.
  patchMethod(
    prototype,
    'emit',
    (original) =>
      function (...args) {
        const context = connectionContexts.get(this);
        return context
          ? runInFrame(context, () => original.apply(this, args))
          : original.apply(this, args);
      },
  );
  for (const name of sending) {
    patchMethod(
      prototype,
      name,
      (original) =>
        function (...args) {
          // A write that had to queue is finished in the context of the one before it.
          return original.apply(this, useToSend(this) ? wrapCallbacks(args, guardCallback) : args);
        },
    );
  }
}

export function patchConnections(): void {
  patchConnection(Socket.prototype, 'connect', ['write', 'end']);
  patchConnection(DatagramSocket.prototype, 'bind', ['send']);
  patchMethod(
    TLSSocket.prototype,
    '_start',
    (original) =>
      function (...args) {
        open(this, (this as Bag)._parent);
        return original.apply(this, args);
      },
  );
  // The pipes of a child process are one connection: a request goes down one, its answer up another.
  patchMethod(
    ChildProcess.prototype,
    'spawn',
    (original) =>
      function (...args) {
        const context = open(this);
        const result = runInFrame(context, () => original.apply(this, args));
        for (const pipe of (this as Partial<ChildProcess>).stdio ?? [])
          if (pipe) connectionContexts.set(pipe, context);
        patchMethod(
          this,
          'send',
          (send) =>
            function (...message) {
              use(this);
              return send.apply(this, message);
            },
        );
        return result;
      },
  );
  // Whoever connects to a server is not whoever started it.
  patchMethod(
    Server.prototype,
    'emit',
    (original) =>
      function (...args) {
        return args[0] === 'connection'
          ? runInFrame(NO_FRAME, () => original.apply(this, args))
          : original.apply(this, args);
      },
  );
}
