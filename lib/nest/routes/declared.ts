import { declarationsOf, ofKind } from '../../resource/declarations.js';
import { isObject, type Class } from '../../support/objects.js';
import type { Problems } from '../../support/problems.js';
import { ownMarks, type AuthorizeOptions } from './decorators.js';

/** The arguments of one `@Authorize`. */
export interface Authorization extends AuthorizeOptions {
  readonly entity?: Class;
  readonly action?: string;
}

/** What the decorators on a class, or on one of its methods, add up to after inheritance. */
export interface Declared {
  readonly unguarded: boolean;
  readonly authorization?: Authorization;
  readonly roles: readonly (readonly string[])[];
}

export const NOTHING: Declared = { unguarded: false, roles: [] };

export function isDeclared({ unguarded, authorization, roles }: Declared): boolean {
  return unguarded || authorization !== undefined || roles.length > 0;
}

/** A class and its base classes, the most basic first. */
export function lineageOf(type: unknown): Class[] {
  if (typeof type !== 'function' || !type.prototype) return [];
  return [...lineageOf(Object.getPrototypeOf(type)), type as Class];
}

function readAuthorize(given: readonly unknown[], problems: Problems): Authorization {
  const rest = [...given];
  const entity = typeof rest[0] === 'function' ? (rest.shift() as Class) : undefined;
  const action = typeof rest[0] === 'string' ? (rest.shift() as string) : undefined;
  const place = problems.at('@Authorize');
  if (given.length > 0 && given[0] === undefined) {
    place.add('the first argument is undefined, which usually comes of a circular import.');
    return {};
  }
  const [options = {}, ...extra] = rest;
  if (!isObject(options) || extra.length > 0) {
    place.add('expected an entity, an action and options, in that order.');
  } else if (place.checkOptions(options, ['param', 'args'])) {
    const { param, args } = options as AuthorizeOptions;
    if (param !== undefined && (typeof param !== 'string' || param === ''))
      place.add("param must be the name of a route parameter, such as 'id'.");
    else if (args !== undefined && typeof args !== 'function')
      place.add('args must be a function of the request.');
    else return { entity, action, param, args };
  }
  return { entity, action };
}

/** The methods that carry a route decorator in this class itself. */
export function markedMethods(owner: Class): (string | symbol)[] {
  const roles = ofKind(declarationsOf(owner), 'requiredRoles').filter((it) => it.owner === owner);
  return [...new Set([...ownMarks(owner), ...roles].flatMap(({ handler }) => handler ?? []))];
}

/** `handler` is `undefined` for the class itself. Roles add up; otherwise the nearest class wins. */
export function declaredOn(type: Class, handler: string | undefined, problems: Problems): Declared {
  const required = ofKind(declarationsOf(type), 'requiredRoles');
  let declared = NOTHING;
  for (const owner of lineageOf(type)) {
    const marks = ownMarks(owner).filter((mark) => mark.handler === handler);
    const authorizations = marks.flatMap((mark) =>
      mark.kind === 'authorize' ? readAuthorize(mark.given, problems) : [],
    );
    const roles = required
      .filter((it) => it.owner === owner && it.handler === handler)
      .map((it) => it.roles);
    if (
      roles.some(
        (list) => list.length === 0 || list.some((role) => !role || typeof role !== 'string'),
      )
    )
      problems.add('@Rbac([…]) needs the names of one or more roles.');
    if (authorizations.length > 1)
      problems.add(
        '@Authorize is given twice. Keep one, and call access.authorize() for the other.',
      );
    const demands = authorizations.length > 0 || roles.length > 0;
    if (marks.some(({ kind }) => kind === 'unguarded')) {
      if (demands)
        problems.add('@Unguarded contradicts the @Authorize or @Rbac beside it. Keep one.');
      declared = { unguarded: true, roles: [] };
    } else if (
      demands ||
      (handler !== undefined && Object.hasOwn(owner.prototype as object, handler))
    ) {
      // A method that overrides another keeps its demands, but never its @Unguarded.
      declared = {
        unguarded: false,
        authorization: authorizations[0] ?? declared.authorization,
        roles: [...declared.roles, ...roles],
      };
    }
  }
  return declared;
}
