export { createGrantService } from './create-grant-service.js';
export type { ActionAssertion, Assertion, FieldsAssertion } from './model.js';
export type { Replacements } from './offline/replacements.js';
export type { SuiteReport, TestFailure, TestResult } from './report.js';
export { rulesOf } from './rules-of.js';
export type { Rules } from './rules.js';
export {
  loadPolicySuite,
  parsePolicySuite,
  policySuite,
  type PolicySuite,
  type TestRunner,
} from './suite.js';
export type { TypeScriptOptions } from './to-typescript.js';
