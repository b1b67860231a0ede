import type { GrantConfig } from 'nestjs-grant';
import { entities } from './entities.js';
import { tenantDefaults, tenantIsolation } from './tenancy.js';

/** The rules without the app, for policy tests and the `nestjs-grant` command. */
const config: GrantConfig = {
  entities,
  policies: [tenantIsolation],
  defaults: tenantDefaults,
  // There is no table of shares here, so a test's actor lists what it would hold.
  permissionResolver: { resolve: (actor: { permissions?: string[] }) => actor.permissions ?? [] },
};

export default config;
