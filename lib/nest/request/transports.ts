import type { ExecutionContext, HttpException } from '@nestjs/common';
import { isObject, readPath, type Bag } from '../../support/objects.js';
import { isReference } from '../internals.js';
import type { PlatformRequest } from '../options.js';
import type { Route, RouteTable } from '../routes/route.js';

type ExceptionType = new (body: object) => Error;

/** By transport: the one exception whose body Nest passes on to the client. */
export type RefusalTypes = ReadonlyMap<string, ExceptionType>;

/** The part of GraphQL's `info` that is used here. */
export interface ResolveInfo {
  readonly path: ResolvePath;
  /** A new object for each execution, unlike the context and the parsed operation. */
  readonly variableValues: object;
  readonly fieldName: string;
}

export interface ResolvePath {
  readonly prev?: ResolvePath;
  readonly key: string | number;
}

/** Apollo calls a reference resolver with no arguments object, which moves the others up. */
function graphqlArgument<T>(context: ExecutionContext, name: 'context' | 'info'): T {
  const position = name === 'context' ? 2 : 3;
  return context.getArgByIndex<T>(context.getArgs().length === 3 ? position - 1 : position);
}

export function infoOf(context: ExecutionContext): ResolveInfo | undefined {
  return context.getType<string>() === 'graphql'
    ? graphqlArgument<ResolveInfo>(context, 'info')
    : undefined;
}

/** The one object that the guard and the interceptors of a call all see. */
export function callOf(context: ExecutionContext): object {
  if (context.getType() === 'http') return context.getArgByIndex<object>(0);
  return infoOf(context)?.path ?? context.getArgs();
}

/** Never a message's payload: its sender could put any `user` there. */
export function requestOf(context: ExecutionContext): PlatformRequest {
  const type = context.getType<string>();
  const given =
    type === 'graphql'
      ? graphqlArgument<Bag | undefined>(context, 'context')
      : context.getArgByIndex<Bag | undefined>(type === 'rpc' ? 1 : 0);
  const request = type === 'graphql' ? (given?.req ?? given?.request ?? given) : given;
  return (isObject(request) ? request : {}) as PlatformRequest;
}

export function defaultActor(request: PlatformRequest, context: ExecutionContext): unknown {
  if (request.user !== undefined && request.user !== null) return request.user;
  const type = context.getType<string>();
  // Socket.IO's place for what the server knows of a client.
  if (type === 'ws') return readPath(request, ['data', 'user']);
  // Before Nest 12, the context of a Mercurius subgraph has the request only in its reply.
  return type === 'graphql' ? readPath(request, ['reply', 'request', 'user']) : undefined;
}

export function paramOf(context: ExecutionContext, { handler }: Route, name: string): unknown {
  const type = context.getType();
  const values: unknown =
    type === 'http'
      ? context.getArgByIndex<Bag>(0).params
      : context.getArgByIndex(type === 'rpc' || isReference(handler.entrance) ? 0 : 1);
  return isObject(values) ? values[name] : undefined;
}

const EXCEPTIONS = [
  ['ws', '@nestjs/websockets', 'WsException'],
  ['rpc', '@nestjs/microservices', 'RpcException'],
] as const;

/** Loads a transport's package only for an app that has loaded it already. */
export async function loadRefusalTypes({ all }: RouteTable): Promise<RefusalTypes> {
  const loaded = new Map<string, ExceptionType>();
  for (const [transport, specifier, name] of EXCEPTIONS) {
    if (!all.some(({ handler }) => handler.entrance.transport === transport)) continue;
    // In a bundle it cannot be found. Refusals then still refuse, with Nest's general message.
    const exports = (await import(specifier).catch(() => undefined)) as
      Record<string, ExceptionType> | undefined;
    if (exports) loaded.set(transport, exports[name]);
  }
  return loaded;
}

/** Gateways and microservices would report an `HttpException` as "Internal server error". */
export function forTransport(
  refusal: HttpException,
  transport: string,
  types: RefusalTypes,
): Error {
  const Exception = types.get(transport);
  if (!Exception) return refusal;
  const body = refusal.getResponse() as Bag;
  return Object.assign(new Exception({ status: 'error', ...body }), {
    code: body.code,
    cause: refusal,
  });
}
