import {
  currentFrame,
  isOpenersFrame,
  UNKNOWN_CALLER,
  runInFrame,
  type Frame,
} from '../decision/context.js';

type Callback<This, Args extends unknown[], Result> = (this: This, ...args: Args) => Result;

/** The current frame, less what holds only for the statement that is running. */
export function lastingFrame(): Frame {
  const frame = currentFrame();
  return frame.checked || frame.intercepted || frame.isInternal
    ? { ...frame, checked: undefined, intercepted: false, isInternal: false }
    : frame;
}

function isSameCaller(a: Frame, b: Frame): boolean {
  return a.session?.caller === b.session?.caller;
}

/** Whether `user`'s work may run in `frame`: it would be no other caller's, and gain no right. */
export function mayRunIn(user: Frame, frame: Frame): boolean {
  if (user.system) return isSameCaller(user, frame) || (frame.system === true && !frame.session);
  return (
    isSameCaller(user, frame) &&
    !frame.system &&
    frame.standIn === user.standIn &&
    frame.narrowed === user.narrowed &&
    (!frame.allFields || user.allFields === true) &&
    (!frame.opened || frame.opened === user.opened)
  );
}

/** Whether code of `owner`'s has been called in a frame that it must not run in. */
export function isAstray(owner: Frame): boolean {
  const frame = currentFrame();
  // What a caller's own code has lifted around the call is meant to apply.
  const isOwn = owner.session && isSameCaller(owner, frame) && !isOpenersFrame();
  return !isOwn && !mayRunIn(owner, frame);
}

/** Runs `work` in `frame`, still holding any connection lock that the running code has. */
export function returnTo<T>(frame: Frame, work: () => T): T {
  const { lock } = currentFrame();
  return runInFrame(lock && !frame.lock ? { ...frame, lock } : frame, work);
}

/** Makes `callback` run as the present caller, whoever calls it. */
export function bindCallback<This, Args extends unknown[], Result>(
  callback: Callback<This, Args, Result>,
): Callback<This, Args, Result> {
  const frame = lastingFrame();
  return function (...args) {
    return returnTo(frame, () => callback.apply(this, args));
  };
}

/**
 * Makes `callback` run with no caller where it would run as another. It is not bound instead: the
 * first caller of a shared client adds the listeners that go on to serve everybody.
 */
export function guardCallback<This, Args extends unknown[], Result>(
  callback: Callback<This, Args, Result>,
): Callback<This, Args, Result> {
  const owner = currentFrame();
  return function (...args) {
    return isAstray(owner)
      ? returnTo(UNKNOWN_CALLER, () => callback.apply(this, args))
      : callback.apply(this, args);
  };
}

/** The arguments of a call, with `wrap` around each function among them. */
export function wrapCallbacks(
  args: readonly unknown[],
  wrap: (callback: () => unknown) => unknown,
): unknown[] {
  return args.map((arg) => (typeof arg === 'function' ? wrap(arg as () => unknown) : arg));
}
