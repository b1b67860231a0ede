export { Access, type SerializeOptions } from './access/access.js';
export type { ActionStatus } from './access/explain/action-status.js';
export type {
  Explanation,
  ExplanationData,
  ExplainedArgument,
  ExplainedGrant,
  ExplainedPolicy,
  ExplainedStep,
  Verdict,
} from './access/explain/explanation.js';
export type { AvailablePermission } from './access/describe/available-permissions.js';
export type {
  FieldGroupDescription,
  PolicyDescription,
  ResourceDescription,
  RuleDescription,
  ScopeDescription,
  StepDescription,
} from './access/describe/resource-description.js';
export type { TextOptions } from './access/describe/terminal.js';
export type { RequestValues } from './access/decision/caller.js';
export type { FieldAccess } from './access/redaction/field-access.js';
export type { Grant } from './access/grant.js';
export type { Snapshot } from './client/snapshot.js';
export { definePredicate } from './condition/predicate.js';
export { is, sql } from './condition/expressions.js';
export {
  actor,
  arg,
  context,
  field,
  now,
  outer,
  tenant,
  type Expression,
  type Reference,
} from './condition/syntax.js';
export type { Condition } from './condition/where.js';
export { AsSystem } from './nest/as-system.decorator.js';
export { GrantModule } from './nest/grant.module.js';
export { GrantService, type RunAsOptions } from './nest/grant.service.js';
export type {
  GrantModuleAsyncOptions,
  GrantModuleOptions,
  GrantOptionsFactory,
} from './nest/options.js';
export {
  Authorize,
  CurrentAccess,
  Unguarded,
  type AuthorizeOptions,
} from './nest/routes/decorators.js';
export type { DescribedPermission, Permissionable, PermissionInput } from './permission/entries.js';
export {
  formatPermission,
  parsePermission,
  type ActionType,
  type Permission,
  type PermissionParts,
} from './permission/permission.js';
export {
  accessingFrom,
  action,
  actionType,
  actorPresent,
  always,
  changing,
  granted,
  hasFieldGroup,
  hasRole,
  never,
  permitted,
} from './policy/built-ins.js';
export {
  filterCheck,
  simpleCheck,
  type Check,
  type CheckContext,
  type CheckInput,
} from './policy/check.js';
export {
  authorizeIf,
  authorizeUnless,
  bypass,
  forbidIf,
  forbidUnless,
  policy,
  type Policy,
  type PolicyOptions,
  type Step,
} from './policy/policy.js';
export { AcceptFinding, type Acceptance } from './resource/accept-finding.js';
export {
  CanPerform,
  FieldGroup,
  FieldPolicy,
  GrantScope,
  Policies,
  Rbac,
  ResolveArgument,
  Resource,
  Scope,
  ScopeThrough,
} from './resource/decorators.js';
export type {
  DecisionEvent,
  Mode,
  FeatureOptions,
  PermissionResolver,
  ResourceOptions,
  RoleGetter,
  RoleRule,
  RoleTable,
  ScopeRequest,
  ScopeResolver,
} from './resource/options.js';
export { GrantError, GrantForbiddenError, type GrantErrorCode } from './support/errors.js';
export { createGrant, type GrantConfig } from './typeorm/create-grant.js';
