import type { Table } from '../condition/schema.js';
import { visit } from '../condition/walk.js';
import { questionOf } from '../policy/question.js';
import { configError } from '../support/errors.js';
import { Warnings } from '../support/log.js';
import { listOf, textOf, type Class } from '../support/objects.js';
import { suggest } from '../support/suggest.js';
import { findAction } from './actions.js';
import type { PermissionResolver, RoleGetter, RuleOptions } from './options.js';
import { declaredNodes, type Action, type Resource, type Slot } from './resource.js';
import { DEFAULT_ROLES_FIELD } from './role-table.js';

/** Every resource of one app, validated. It grows when a data source brings entities that boot did not see. */
export class Registry {
  readonly warnings = new Warnings();
  resources: readonly Resource[] = [];
  /** Every entity, protected or not, by its class. */
  tables: ReadonlyMap<unknown, Table> = new Map();
  /** Every actor attribute that some rule takes roles from. */
  rolesFields: readonly string[] = [DEFAULT_ROLES_FIELD];
  /** Every role that a resource grants to or tests for. */
  readonly roles = new Set<string>();
  /** The module's resolver first, if it has one, then those of features and resources. */
  permissionResolvers: readonly Slot<PermissionResolver>[] = [];
  /** The permission resolvers that have a `ceiling`. */
  ceilingResolvers: readonly Slot<PermissionResolver>[] = [];
  /** Whether any resource has a scope resolver. If none has, there is never anything to prepare. */
  resolvesScopes = false;
  /** The registry of all resources, which `enforced` leads back to. */
  readonly whole: Registry = this;
  /** The same, but a resource in report mode is none. It is this one if there is no such resource. */
  enforced: Registry = this;
  private readonly byTarget = new Map<unknown, Resource>();
  private readonly byName = new Map<string, Resource>();

  constructor(
    resources: readonly Resource[],
    tables: ReadonlyMap<unknown, Table>,
    readonly options: RuleOptions,
    readonly roleGetter: RoleGetter | undefined,
    /** The classes that may have handlers, whether or not they are resources. */
    readonly controllers: readonly Class[],
    readonly moduleResolver?: Slot<PermissionResolver>,
  ) {
    this.add(resources, tables);
  }

  /** Takes in the resources that it lacks. Its lists only grow at the end, since callers go by position. */
  add(given: readonly Resource[], tables: ReadonlyMap<unknown, Table>): void {
    const resources = given.filter(({ target }) => !this.byTarget.has(target));
    this.resources = [...this.resources, ...resources];
    this.tables = tables;
    this.resolvesScopes ||= resources.some(({ scopeResolver }) => scopeResolver);
    this.permissionResolvers = [
      ...new Set(this.resources.flatMap((resource) => resource.permissionResolver ?? [])),
    ];
    this.ceilingResolvers = [
      ...new Set([...listOf(this.moduleResolver), ...this.permissionResolvers]),
    ].filter(({ instance }) => instance?.ceiling !== undefined);
    const rolesFields = new Set(this.rolesFields);
    for (const resource of resources) {
      this.byTarget.set(resource.target, resource);
      this.byName.set(resource.names[0], resource);
      for (const { source } of [...resource.roleGrants.values()].flat()) {
        if (source.kind !== 'role') continue;
        rolesFields.add(source.rolesField);
        this.roles.add(source.role);
      }
      for (const node of declaredNodes(resource)) {
        visit(node, (inner) => {
          const question = questionOf(inner);
          if (question?.type !== 'role') return;
          if (question.rolesField) rolesFields.add(question.rolesField);
          for (const role of question.roles) this.roles.add(role);
        });
      }
    }
    this.rolesFields = [...rolesFields];
    if (this.enforced !== this || !resources.some(({ mode }) => mode === 'report')) return;
    const resourceOf = (target: unknown): Resource | undefined => {
      const resource = this.resourceOf(target);
      return resource?.mode === 'report' ? undefined : resource;
    };
    this.enforced = Object.assign(Object.create(this) as Registry, { resourceOf });
  }

  /** Whether some resource is in report mode. */
  get reports(): boolean {
    return this.enforced !== this.whole;
  }

  /** The positions in `ceilingResolvers` of those that limit a resource: the module's, and its own. */
  ceilingsOn({ permissionResolver }: Resource): number[] {
    return this.ceilingResolvers.flatMap((slot, position) =>
      slot === this.moduleResolver || slot === permissionResolver ? position : [],
    );
  }

  /** The resource that is exactly this entity or controller class. */
  resourceOf(target: unknown): Resource | undefined {
    return this.byTarget.get(target);
  }

  resourceNamed(name: string): Resource | undefined {
    return this.byName.get(name) ?? this.byName.get(name.toLowerCase());
  }

  /** The table of an entity class, or of the nearest entity that it extends. */
  tableOf(target: unknown): Table | undefined {
    for (let type = target; typeof type === 'function'; type = Object.getPrototypeOf(type)) {
      const table = this.tables.get(type);
      if (table) return table;
    }
    return this.tables.get(target);
  }

  /** As `resourceOf`, for a class that a user passed in. */
  requireResource(target: unknown): Resource {
    const resource = this.byTarget.get(target) ?? this.byTarget.get(this.tableOf(target)?.target);
    if (resource) return resource;
    const name = typeof target === 'function' ? target.name : textOf(target);
    throw configError(
      name === 'Object'
        ? 'A plain object does not say which resource it belongs to. Pass an instance, such as repository.create(values).'
        : `${name} is not a resource. Give it a decorator such as @Resource() or @Rbac, and list it among the entities.`,
    );
  }
}

export function requireAction(resource: Resource, name: string): Action {
  const action = findAction(resource.actions, name);
  if (action) return action;
  throw configError(
    `${resource.name} has no action "${textOf(name)}".${suggest(textOf(name), resource.actions.keys())}`,
  );
}
