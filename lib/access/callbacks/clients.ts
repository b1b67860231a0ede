// A client that queues its commands sends them from somebody else's callback, and one that reads in
// a loop of promises never leaves its opener's context. The socket cannot tell that these are
// shared, so their callbacks are guarded where they are handed in.
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { getOrCreate, isPlainObject, type Bag } from '../../support/objects.js';
import { patchMethod, type AnyFunction } from '../../support/patch-method.js';
import { guardCallback } from './callback.js';
import { patchEventEmitter2 } from './event-emitter2.js';
import { patchListeners } from './listeners.js';

interface Client {
  /** The end of the file's path. */
  readonly file: string;
  /** The name of the class, unless it is all that the file exports. */
  readonly type?: string;
  /** Those that take callbacks. */
  readonly methods?: readonly string[];
  /** For an emitter that does not inherit Node's methods. */
  readonly patch?: (prototype: object) => void;
  /** Whether a later call names a callback again, to remove it. */
  readonly removes?: boolean;
}

const SQL = ['query', 'execute', 'prepare', 'getConnection', 'connect'];

const CLIENTS: readonly Client[] = [
  { file: 'pg/lib/client.js', methods: SQL },
  { file: 'pg-pool/index.js', methods: SQL },
  { file: 'mysql2/lib/base/connection.js', methods: SQL },
  { file: 'mysql2/lib/base/pool.js', methods: SQL },
  { file: 'ioredis/built/Redis.js', type: 'default', patch: patchListeners },
  { file: 'ioredis/built/cluster/index.js', type: 'default', patch: patchListeners },
  { file: 'iovalkey/built/Redis.js', type: 'default', patch: patchListeners },
  { file: 'iovalkey/built/cluster/index.js', type: 'default', patch: patchListeners },
  { file: 'eventemitter2/lib/eventemitter2.js', patch: patchEventEmitter2 },
  { file: 'amqplib/lib/channel_model.js', type: 'Channel', methods: ['consume'] },
  { file: 'amqplib/lib/callback_model.js', type: 'Channel', methods: ['consume', 'get'] },
  {
    file: 'mqtt/build/lib/client.js',
    type: 'default',
    methods: ['publish', 'subscribe', 'unsubscribe', 'end'],
  },
  { file: 'nats/lib/nats-base-client/nats.js', type: 'NatsConnectionImpl', methods: ['subscribe'] },
  { file: '@nats-io/nats-core/lib/nats.js', type: 'NatsConnectionImpl', methods: ['subscribe'] },
  {
    file: '@redis/client/dist/lib/client/pub-sub.js',
    type: 'PubSub',
    methods: ['subscribe', 'unsubscribe'],
    removes: true,
  },
  {
    file: '@grpc/grpc-js/build/src/client.js',
    type: 'Client',
    methods: ['checkOptionalUnaryResponseArguments'],
  },
];

function patchClient({ type, methods = [], patch, removes }: Client, exports: unknown): void {
  const { prototype } = ((type ? (exports as Bag)[type] : exports) ?? {}) as { prototype?: object };
  if (!prototype) return;
  patch?.(prototype);
  const guards = new WeakMap<AnyFunction, AnyFunction>();
  const guard = (arg: unknown): unknown => {
    if (isPlainObject(arg) && typeof arg.callback === 'function')
      return { ...arg, callback: guard(arg.callback) };
    if (typeof arg !== 'function') return arg;
    const callback = arg as AnyFunction;
    return removes
      ? getOrCreate(guards, callback, () => guardCallback(callback))
      : guardCallback(callback);
  };
  for (const name of methods) {
    patchMethod(
      prototype,
      name,
      (original) =>
        function (...args) {
          return original.apply(this, args.map(guard));
        },
    );
  }
}

const { cache } = createRequire(join(process.execPath, 'index.js'));
const seen = new Set<string>();
let lastCount = 0;

/** Patches those that the app has loaded. It loads none itself. */
export function patchLoadedClients(): void {
  const paths = Object.keys(cache);
  if (paths.length === lastCount) return;
  lastCount = paths.length;
  for (const path of paths) {
    if (seen.has(path) || cache[path]?.loaded === false) continue;
    seen.add(path);
    const portable = path.replaceAll('\\', '/');
    const client = CLIENTS.find(({ file }) => portable.endsWith(`/${file}`));
    if (client) patchClient(client, cache[path]!.exports);
  }
}
