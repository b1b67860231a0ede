import type { Relation } from '../../condition/schema.js';
import type { Registry } from '../../resource/registry.js';
import type { Action, Grant, Resource } from '../../resource/resource.js';
import { DEFAULT_ROLES_FIELD } from '../../resource/role-table.js';
import { getOrCreate } from '../../support/objects.js';
import { directGrants, throughGrants } from './permission-grants.js';
import { PermissionIndex, type Bundle } from './permission-index.js';
import { Ruling } from './ruling.js';

/** Role names, or `undefined` where they could not be read. */
export type RoleList = readonly string[] | undefined;

/** The permissions that an actor is limited to, or `undefined` for no limit. */
export type Ceiling = readonly string[] | undefined;

const IMPLIED_ROLES = ['everyone', 'authenticated'];
// What stands between names in a list that was joined, or printed as JSON or as an SQL array.
const SEPARATORS = /[\s,;|"'[\]{}]+/;

function isSeveral(text: string): boolean {
  return SEPARATORS.test(text);
}

function mentions(text: string, role: string): boolean {
  const words = (names: string): string => ` ${names.split(SEPARATORS).join(' ')} `;
  return words(text).includes(words(role));
}

/**
 * A set of roles and permissions, with everything that follows from it alone. It holds none of an
 * actor's values, so all actors with that set share it.
 */
export class GrantSet {
  private readonly indexes: (PermissionIndex | undefined)[] = [];
  private readonly direct = new Map<Resource, readonly Grant[]>();
  private readonly rulings = new Map<Action, Ruling>();
  private ceilingSets?: (GrantSet | undefined)[];
  private entered?: Map<Relation, Map<Action, Ruling>>;

  constructor(
    readonly registry: Registry,
    readonly authenticated: boolean,
    /** One list for each of the registry's `rolesFields`. */
    readonly roles: readonly RoleList[],
    /** One list for each of the registry's `permissionResolvers`. */
    readonly permissions: readonly (readonly string[])[],
    /** One for each of the registry's `ceilingResolvers`. */
    readonly ceilings: readonly Ceiling[] = [],
    /** The actor's own grant set, if this one is only a part of it. */
    private readonly whole?: GrantSet,
  ) {
    for (const role of roles.some((list) => list?.some(isSeveral)) ? registry.roles : [])
      for (const rolesField of registry.rolesFields) this.hasRole(role, rolesField);
  }

  /** The grants by which `permitted()` judges related rows. */
  get related(): GrantSet {
    return this.whole ?? this;
  }

  /** The ceilings on a resource, each as if it were all that the actor holds. */
  ceilingsOn(resource: Resource): GrantSet[] {
    if (this.ceilings.length === 0) return [];
    const sets = (this.ceilingSets ??= []);
    return this.registry.ceilingsOn(resource).flatMap((position) => {
      const ceiling = this.ceilings[position];
      return ceiling ? (sets[position] ??= new CeilingSet(this, ceiling)) : [];
    });
  }

  /** `undefined` if those roles could not be read, or hold this one inside a longer text. */
  hasRole(role: string, rolesField: string = DEFAULT_ROLES_FIELD): boolean | undefined {
    if (role === 'everyone') return true;
    if (role === 'authenticated') return this.authenticated;
    const { rolesFields, roles: declared } = this.registry;
    const held = this.roles[rolesFields.indexOf(rolesField)];
    if (!held || held.includes(role)) return held && true;
    if (!held.some((text) => isSeveral(text) && !declared.has(text) && mentions(text, role)))
      return false;
    this.warn(
      `An actor's "${rolesField}" holds the role "${role}" inside a longer text. That role is unknown: it grants nothing, and forbids where a policy tests it. Set roleGetter to split the text into names.`,
    );
    return undefined;
  }

  /** The permissions that the resource's resolver gave. */
  indexFor(resource: Resource): PermissionIndex | undefined {
    if (!resource.permissionResolver) return undefined;
    const position = this.registry.permissionResolvers.indexOf(resource.permissionResolver);
    return (this.indexes[position] ??= new PermissionIndex(
      this.registry,
      this.permissions[position] ?? [],
    ));
  }

  /** The role rules and permissions that are held on a resource, whichever actions they cover. */
  grantsOn(resource: Resource): readonly Grant[] {
    return getOrCreate(this.direct, resource, () => {
      const grants = this.roleGrantsOn(resource);
      for (const bundle of this.bundlesOn(resource))
        grants.push(...directGrants(resource, bundle, this.warn));
      return grants;
    });
  }

  /** The allows and denies that cover one action, those from parents included. */
  grantsFor(resource: Resource, action: Action): Grant[] {
    const own = this.grantsOn(resource).filter((grant) => grant.actions.has(action.name));
    return resource.throughs.reduce((grants, through) => {
      const parent = this.registry.resourceOf(through.hops.at(-1)!.target.target)!;
      const bundles = this.bundlesOn(parent);
      return grants.concat(throughGrants(resource, action, through, parent, bundles, this.warn));
    }, own);
  }

  ruling(resource: Resource, action: Action, via?: Relation): Ruling {
    const rulings = via
      ? getOrCreate(
          (this.entered ??= new Map<Relation, Map<Action, Ruling>>()),
          via,
          () => new Map<Action, Ruling>(),
        )
      : this.rulings;
    let ruling = rulings.get(action);
    if (!ruling) rulings.set(action, (ruling = new Ruling(this, resource, action, via)));
    return ruling;
  }

  private readonly warn = (message: string): void => this.registry.warnings.once(message);

  private bundlesOn(resource: Resource): Bundle[] {
    return this.indexFor(resource)?.bundlesOn(resource) ?? [];
  }

  protected roleGrantsOn(resource: Resource): Grant[] {
    const named = new Set<Grant>();
    for (const list of [IMPLIED_ROLES, ...this.roles]) {
      for (const role of list ?? [])
        for (const grant of resource.roleGrants.get(role) ?? []) named.add(grant);
    }
    if (named.size === 0) return [];
    const rank = ({ source }: Grant): number => (source.kind === 'role' ? source.rank : 0);
    return [...named]
      .filter(
        ({ source }) => source.kind === 'role' && this.hasRole(source.role, source.rolesField),
      )
      .sort((a, b) => rank(a) - rank(b));
  }
}

/** The permissions of one ceiling. It knows the actor's roles only for scopes that test them. */
class CeilingSet extends GrantSet {
  private readonly index: PermissionIndex;

  constructor(whole: GrantSet, ceiling: readonly string[]) {
    super(whole.registry, whole.authenticated, whole.roles, [ceiling], [], whole);
    this.index = new PermissionIndex(whole.registry, ceiling);
  }

  override indexFor(): PermissionIndex {
    return this.index;
  }

  protected override roleGrantsOn(): Grant[] {
    return [];
  }
}
