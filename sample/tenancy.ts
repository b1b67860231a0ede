import type { Request } from 'express';
import { authorizeIf, policy, tenant } from 'nestjs-grant';
import type { User } from './users/user.entity.js';

/** Only a visitor may choose a newsroom. For a user the header would be a way into another one. */
export function tenantOf(request: Request & { user?: User }): string {
  return request.user?.tenantId ?? request.header('X-Tenant') ?? 'herald';
}

/** Shared by every resource, so no role, share or query can leave it out. */
export const tenantIsolation = policy({ on: '*', description: 'stay inside one newsroom' }, [
  authorizeIf({ tenantId: tenant() }),
]);

/** A new row belongs to the caller's newsroom, so no handler has to say so. */
export const tenantDefaults = { tenantId: tenant() };
