import { AsyncLocalStorage } from 'node:async_hooks';
import { Server, Socket } from 'node:net';
import { clearTimeout, setTimeout } from 'node:timers';
import type { DataSource } from 'typeorm';
import { GrantError } from '../../support/errors.js';
import { isObject, isThenable, type Bag } from '../../support/objects.js';

/** Code that waits for a connection which was never opened would wait for good. */
const PATIENCE_SECONDS = 10;

/** Says that some of the app's code cannot run without the rest of the app. */
export class Unavailable extends GrantError {
  constructor(
    readonly reason: string,
    readonly advice: string,
  ) {
    super('GRANT_CONFIG', `${reason}\n${advice}`);
  }
}

export function replaceWith(code: string): string {
  return `Replace it, in the default export of --config FILE or the second argument of rulesOf: { ${code} }`;
}

export function replaceProvider(name: string): string {
  return replaceWith(`providers: [{ provide: ${JSON.stringify(name)}, useValue: … }]`);
}

/** A piece of the app's code that is being run. */
export interface Subject {
  readonly name: string;
  /** What to do if it fails. Default: replace it, or the provider that it failed for lack of. */
  readonly advice?: string;
  /** Its failure is that of the attempt around it too, even if the code in between catches it. */
  readonly isDecisive?: boolean;
  /** It may take any time, unless it `'waits'` for a connection: it may go on without that. */
  readonly unhurried?: 'always' | 'waits';
  /** Is shown each data source that it initializes. True leaves that call pending for good. */
  readonly intercept?: (dataSource: DataSource) => boolean;
}

interface Attempt {
  readonly subject: Subject;
  readonly fail: (error: Unavailable) => void;
}

interface State {
  readonly attempts: AsyncLocalStorage<Attempt>;
  /** For code that is outside every attempt. */
  fallback?: Attempt;
}

/** Not `patchMethod`, whose patches of these same methods would replace each other. */
export function whileOffline<This>(
  host: This,
  name: keyof This & string,
  instead: (this: This, args: unknown[], original: () => unknown) => unknown,
): void {
  const original = host[name] as (...args: unknown[]) => unknown;
  (host as Bag)[name] = function (this: This, ...args: unknown[]): unknown {
    const call = (): unknown => original.apply(this, args);
    return currentAttempt() ? instead.call(this, args, call) : call();
  };
}

/** Host and port only, so that no password is printed. */
function addressIn(args: unknown[]): string {
  const [first, second] = args.flat();
  const { path, host, port } = isObject(first) ? first : ({ port: first, host: second } as Bag);
  if (typeof path === 'string') return path;
  return `${typeof host === 'string' ? host : 'localhost'}:${String(port)}`;
}

// On Node's own class, which a test runner shares among the copies of this file that it loads.
const STATE = Symbol.for('nestjs-grant:offline');
const holder = Socket as { [STATE]?: State };

function state(): State {
  if (holder[STATE]) return holder[STATE];
  // The socket stays pending. An error on it would be retried, or would end the process.
  whileOffline(Socket.prototype, 'connect', function (args) {
    needsLive(`it connects to ${addressIn(args)}`);
    return Object.assign(this, { connecting: true });
  });
  whileOffline(Server.prototype, 'listen', function () {
    needsLive('it starts a server');
    return this;
  });
  return (holder[STATE] = { attempts: new AsyncLocalStorage() });
}

export function currentAttempt(): Attempt | undefined {
  return holder[STATE]?.attempts.getStore() ?? holder[STATE]?.fallback;
}

/** Keeps the whole process off the network, whatever context its code runs in. */
export function stayOffline(): void {
  state().fallback = { subject: { name: 'The app' }, fail: () => {} };
}

/** Fails the running attempt, and gives the error for a caller that has to throw. */
export function needsLive(need: string, advice?: string): Unavailable {
  const running = currentAttempt();
  const { name, advice: own } = running?.subject ?? { name: 'This code' };
  const error = new Unavailable(
    `${name} needs a live dependency: ${need}${/[.?!]$/.test(need) ? '' : '.'}`,
    own ?? advice ?? replaceProvider(name),
  );
  running?.fail(error);
  return error;
}

/** Runs `work` with no network and no database, and fails as soon as it reaches for either. */
export function attempt<T>(subject: Subject, work: () => T): T {
  const { unhurried, isDecisive } = subject;
  const outer = currentAttempt();
  let failure: Unavailable | undefined;
  let onFailure = (): void => {};
  let isOver = false;
  const self: Attempt = {
    subject,
    fail: (error) => {
      if (isOver || failure) return;
      failure = error;
      if (isDecisive) outer?.fail(error);
      onFailure();
    },
  };
  const { attempts } = state();
  const result = attempts.run(self, work);
  if (!isThenable(result)) {
    isOver = true;
    if (failure) throw failure;
    return result;
  }
  let timer: NodeJS.Timeout | undefined;
  const later = (then: () => void): void =>
    void (timer = setTimeout(then, PATIENCE_SECONDS * 1000));
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(failure);
    onFailure = unhurried === 'waits' ? () => later(giveUp) : giveUp;
    if (failure) onFailure();
    else if (!unhurried)
      later(() =>
        attempts.run(self, needsLive, `it gave no answer in ${PATIENCE_SECONDS} seconds`),
      );
    result.then(resolve, reject);
  }).finally(() => {
    isOver = true;
    clearTimeout(timer);
  }) as T;
}
