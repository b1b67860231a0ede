import type { Column } from '../condition/schema.js';
import { actor } from '../condition/syntax.js';
import { and, TRUE, type Node } from '../condition/tree.js';
import { isName } from '../permission/permission.js';
import { ask } from '../policy/question.js';
import { isPlainObject, listOf, textOf } from '../support/objects.js';
import { Problems } from '../support/problems.js';
import type { Conditions } from './conditions.js';
import { byName, resolveInheritance } from './named.js';
import type { ScopeOptions, SharedDeclarations } from './options.js';
import type { NamedScope, Resource } from './resource.js';

export interface ScopeDeclaration {
  readonly name: string;
  readonly where: unknown;
  readonly options: ScopeOptions;
  readonly owner: unknown;
  /** Set on a shared scope: what was wrong with it on each resource that it was offered to. */
  readonly misfits?: (readonly string[])[];
  readonly ofFeature?: boolean;
}

const SCOPE_OPTIONS = ['inherits', 'description', 'write', 'after'];

export function sharedScopes(
  shared: SharedDeclarations,
  ofFeature: boolean,
  problems: Problems,
): ScopeDeclaration[] {
  return problems
    .entriesOf('scopes', shared.scopes, '{ tenant: { tenantId: tenant() } }')
    .map(([name, scope]) => {
      const hasOptions =
        isPlainObject(scope) && ('where' in scope || Array.isArray(scope.inherits));
      const { where, ...options } = hasOptions ? { where: true, ...scope } : { where: scope };
      return { name, where, options, owner: shared, misfits: [], ofFeature };
    });
}

function builtIn(name: string, condition: Node, description: string): [string, NamedScope] {
  return [
    name,
    { name, source: 'built-in', inherits: [], description, read: condition, write: condition },
  ];
}

/** A scope by name: declared, or else left to the resource's resolver. */
export function findScope(
  resource: Pick<Resource, 'name' | 'scopes' | 'scopeResolver'>,
  name: string,
): NamedScope | undefined {
  const declared = resource.scopes.get(name.toLowerCase());
  const resolver = resource.scopeResolver;
  if (declared || !resolver || !isName(name)) return declared;
  const spelling = resolver.known ? resolver.known.get(name.toLowerCase()) : name;
  if (spelling === undefined) return undefined;
  const condition = ask({ type: 'scope', resource: resource.name, name: spelling });
  return { name: spelling, source: 'resolver', inherits: [], read: condition, write: condition };
}

export function scopeNames({
  scopes,
  scopeResolver,
}: Pick<Resource, 'scopes' | 'scopeResolver'>): string[] {
  return [
    ...[...scopes.values()].map((scope) => scope.name),
    ...(scopeResolver?.known?.values() ?? []),
  ];
}

/** The scopes of one resource. A shared scope that does not fit it is left out, until it is used. */
export class Scopes {
  readonly scopes = new Map<string, NamedScope>([
    builtIn('always', TRUE, 'every row'),
    builtIn('all', TRUE, 'every row'),
  ]);
  private readonly unfit = new Map<string, readonly string[]>();

  constructor(
    private readonly resource: Pick<Resource, 'name' | 'scopeResolver'>,
    private readonly conditions: Conditions,
  ) {}

  addOwn(column: Column): void {
    const condition: Node = { kind: 'match', column, op: 'eq', reference: actor('id') };
    this.scopes.set(...builtIn('own', condition, `${column.path} is the actor's id`));
  }

  /** `declarations` run from the most widely shared to the resource's own. */
  addAll(declarations: readonly ScopeDeclaration[], problems: Problems): void {
    const declared = byName('scope', declarations, problems);
    for (const other of declarations) {
      const chosen = other.ofFeature ? declared.get(other.name.toLowerCase()) : undefined;
      if (!chosen?.ofFeature || chosen.owner === other.owner || chosen.where === other.where)
        continue;
      problems.add(
        `two features give it the scope "${other.name}", and neither is nearer. Rename one.`,
      );
    }
    for (const [key, { name, misfits }] of declared) {
      if (!this.scopes.has(key)) continue;
      declared.delete(key);
      if (misfits && key === 'own') continue;
      const reason = key === 'own' ? ' where ownerField is set' : '';
      problems.add(
        `the scope "${name}" is built in${reason}, and cannot be redefined. Use another name.`,
      );
    }
    const built = resolveInheritance<ScopeDeclaration, NamedScope>(declared, {
      problemsOf: ({ name, misfits }) =>
        (misfits ? new Problems() : problems).at(`scope "${name}"`),
      outside: (name, _child, place) => this.use(name, place, declared.keys()),
      build: (declaration, parents, place) => this.build(declaration, parents, place),
    });
    for (const [key, scope] of built) if (!this.unfit.has(key)) this.scopes.set(key, scope);
  }

  use(name: string, problems: Problems, alsoKnown: Iterable<string> = []): NamedScope | undefined {
    if (this.reportUnfit(name, problems)) return undefined;
    const resource = {
      name: this.resource.name,
      scopeResolver: this.resource.scopeResolver,
      scopes: this.scopes,
    };
    const scope = typeof name === 'string' ? findScope(resource, name) : undefined;
    if (!scope) problems.unknown('scope', name, [...scopeNames(resource), ...alsoKnown]);
    return scope;
  }

  private reportUnfit(name: string, problems: Problems): boolean {
    const reasons = this.unfit.get(textOf(name).toLowerCase());
    for (const reason of reasons ?? []) problems.add(`shared ${reason}`);
    return reasons !== undefined;
  }

  private build(
    declaration: ScopeDeclaration,
    parents: readonly NamedScope[],
    problems: Problems,
  ): NamedScope {
    const { name, misfits } = declaration;
    const options = problems.checkOptions(declaration.options, SCOPE_OPTIONS)
      ? declaration.options
      : {};
    problems.checkTypes(options, { description: 'string' });
    for (const parent of listOf(options.inherits)) this.reportUnfit(parent, problems);
    const build = (input: unknown): Node => this.conditions.build(input, { problems });
    const read = build(declaration.where);
    const write = options.write === undefined ? read : build(options.write);
    const after = options.after === undefined ? undefined : build(options.after);
    misfits?.push(problems.list);
    if (misfits && problems.list.length > 0) this.unfit.set(name.toLowerCase(), problems.list);
    const hasAfter = after !== undefined || parents.some((parent) => parent.after);
    const inheritedAfter = and(...parents.map((parent) => parent.after ?? parent.write));
    return {
      name,
      source: misfits ? 'shared' : 'own',
      inherits: parents.map((parent) => parent.name),
      description: options.description,
      read: and(...parents.map((parent) => parent.read), read),
      write: and(...parents.map((parent) => parent.write), write),
      inheritedAfter,
      after: hasAfter ? and(inheritedAfter, after ?? write) : undefined,
    };
  }
}
