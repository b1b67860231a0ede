import 'reflect-metadata';
import { createParamDecorator, type ExecutionContext } from '@nestjs/common';
import { accessOf } from '../../access/access.js';
import type { Class } from '../../support/objects.js';
import type { PlatformRequest } from '../options.js';
import { requireSession } from '../request/exchange.js';

const MARKS = 'nestjs-grant:routes';

/** The last argument of `@Authorize`. */
export interface AuthorizeOptions<Request = PlatformRequest> {
  /**
   * The route parameter, GraphQL argument or message property that names one row. The guard then
   * answers 404 if that row is absent or unreadable, and 403 if it is readable but not permitted.
   */
  readonly param?: string;
  /** Gives the object that `arg()` reads. It runs before pipes, so its input is not validated. */
  args?(this: void, request: Request, executionContext: ExecutionContext): unknown;
}

/** What a route decorator recorded, not yet validated. `handler` is absent on a class. */
export type Mark = { readonly handler?: string | symbol } & (
  | { readonly kind: 'authorize'; readonly given: readonly unknown[] }
  | { readonly kind: 'unguarded' }
);

export function ownMarks(owner: object): readonly Mark[] {
  return (Reflect.getOwnMetadata(MARKS, owner) as Mark[] | undefined) ?? [];
}

// Marks hang on the class, where a decorator that replaces the method cannot lose them.
function marking(mark: Mark): ClassDecorator & MethodDecorator {
  return (target: object, handler?: string | symbol) => {
    const owner = typeof target === 'function' ? target : target.constructor;
    Reflect.defineMetadata(MARKS, [{ ...mark, handler }, ...ownMarks(owner)], owner);
  };
}

/** The handlers act on this resource: GET and HEAD read, POST creates, PUT and PATCH update, DELETE deletes. */
export function Authorize<Request = PlatformRequest>(
  entity: Class,
  options?: AuthorizeOptions<Request>,
): ClassDecorator & MethodDecorator;
/** The handler performs this action on this resource. */
export function Authorize<Request = PlatformRequest>(
  entity: Class,
  action: string,
  options?: AuthorizeOptions<Request>,
): ClassDecorator & MethodDecorator;
/** The handler performs this action on its controller's resource. */
export function Authorize<Request = PlatformRequest>(
  action: string,
  options?: AuthorizeOptions<Request>,
): ClassDecorator & MethodDecorator;
/** Adds options to what the controller and the HTTP method already say. */
export function Authorize<Request = PlatformRequest>(
  options: AuthorizeOptions<Request>,
): ClassDecorator & MethodDecorator;
export function Authorize(...given: unknown[]): ClassDecorator & MethodDecorator {
  return marking({ kind: 'authorize', given });
}

/** The guard lets everyone in. Row and field rules still hold. */
export function Unguarded(): ClassDecorator & MethodDecorator {
  return marking({ kind: 'unguarded' });
}

const currentAccess = createParamDecorator(() =>
  accessOf(requireSession('@CurrentAccess()').caller),
);

/** Injects the caller's `Access` into a handler. */
export function CurrentAccess(): ParameterDecorator {
  return currentAccess();
}
