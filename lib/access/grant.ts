import type { Registry } from '../resource/registry.js';
import { isThenable, type Class } from '../support/objects.js';
import { Access } from './access.js';
import { Caller, type RequestValues } from './decision/caller.js';
import { describeResource, lookUpResource } from './describe/describe-resource.js';
import {
  availablePermissions,
  permissionProblems,
  type AvailablePermission,
} from './describe/available-permissions.js';
import type { ResourceDescription } from './describe/resource-description.js';

/** The rules of an app, apart from any request. `GrantService` adds to it; `createGrant` gives it. */
export abstract class Grant {
  /** @internal */
  abstract readonly registry: Registry;

  /** What this actor may do. `null` or `undefined` is a caller who has not signed in. */
  async for(actor: object | null | undefined, values?: RequestValues): Promise<Access> {
    const caller = Caller.resolve(this.registry, actor, values);
    return new Access(isThenable(caller) ? await caller : caller);
  }

  /** The declarations of one resource, given by its class or its name, as plain data. */
  describe(resource: Class | string): ResourceDescription {
    return describeResource(lookUpResource(this.registry, resource));
  }

  /** The declarations of every resource, as plain data. */
  resources(): ResourceDescription[] {
    return this.registry.resources.map(describeResource);
  }

  /** Every permission on all of a resource's rows that can give something, with a description. */
  availablePermissions(resource: Class | string): AvailablePermission[] {
    return availablePermissions(this.registry, lookUpResource(this.registry, resource));
  }

  /** What is wrong with a permission string, a sentence for each problem. Empty if nothing is. */
  validatePermission(text: string): string[] {
    return permissionProblems(this.registry, text);
  }
}
