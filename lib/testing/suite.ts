import { AssertionError } from 'node:assert';
import type { Registry } from '../resource/registry.js';
import { configError } from '../support/errors.js';
import type { Class } from '../support/objects.js';
import {
  actorKey,
  resourceName,
  type ActionAssertion,
  type FieldsAssertion,
  type Kind,
  type SuiteModel,
} from './model.js';
import { Mistakes, placeInCode } from './place.js';
import { plan, type PlannedTest } from './plan.js';
import { failureText, reportOf, type SuiteReport, type TestResult } from './report.js';
import { grantFrom, type Rules } from './rules.js';
import { runTest } from './run.js';
import { checkShape } from './shape.js';
import { toTypeScript, type TypeScriptOptions } from './to-typescript.js';
import { toYaml } from './to-yaml.js';
import { parseSuite, readSuite } from './yaml-suite.js';

/** The two functions of jest, Vitest or `node:test` that a suite registers with. */
export interface TestRunner {
  /** Groups tests. */
  describe(name: string, body: () => void): unknown;
  /** Declares one test. */
  it(name: string, body: () => Promise<void>): unknown;
}

function defaultRunner(): TestRunner {
  const { describe, it } = globalThis as Partial<TestRunner>;
  return describe && it ? { describe, it } : process.getBuiltinModule('node:test');
}

/** Policy tests for one resource. Make one with `policySuite` or `loadPolicySuite`. */
export class PolicySuite {
  private registry?: Promise<Registry>;

  /** @internal */
  constructor(
    private readonly model: SuiteModel,
    private readonly rules: Rules,
  ) {}

  /** Names an actor for the assertions. `null` is a caller who has not signed in. */
  actor(name: string, actor: object | null): this {
    if (this.model.actors.has(actorKey(name)))
      throw configError(`The actor "${name}" is named twice. Give one of them another name.`);
    this.model.actors.set(actorKey(name), actor);
    return this;
  }

  /** Starts a test. The assertions that follow belong to it. */
  test(name: string): this {
    this.model.tests.push({ name, claims: [], place: placeInCode(`test "${name}"`) });
    return this;
  }

  /** Asserts that the action is permitted on the record or, without one, on some row. */
  can(assertion: ActionAssertion): this {
    return this.claim('can', assertion);
  }

  /** Asserts that the action is refused on the record or, without one, on every row. */
  cannot(assertion: ActionAssertion): this {
    return this.claim('cannot', assertion);
  }

  /** Asserts which fields are visible, masked or hidden. */
  fields(assertion: FieldsAssertion): this {
    return this.claim('fields', assertion);
  }

  /** Declares the tests to a runner. Default: the global `describe` and `it`, or else `node:test`. */
  register(runner: TestRunner = defaultRunner()): void {
    this.requireShape();
    let planned: PlannedTest[] | undefined;
    runner.describe(this.name, () => {
      this.model.tests.forEach(({ name }, index) => {
        runner.it(name, async () => {
          const registry = await this.loadRules();
          planned ??= plan(this.model, registry);
          const { failures } = await runTest(planned[index], registry);
          if (failures.length === 0) return;
          const message = failures.map((one) => failureText(one, { color: false })).join('\n\n');
          throw new AssertionError({ message });
        });
      });
    });
  }

  /** Runs the tests with no runner. A failure is in the report; a mistake in the suite throws. */
  async run(): Promise<SuiteReport> {
    const registry = await this.loadRules();
    const results: TestResult[] = [];
    for (const test of plan(this.model, registry)) results.push(await runTest(test, registry));
    return reportOf(this.name, results);
  }

  /** The same tests as a YAML file. */
  toYaml(): string {
    this.requireShape();
    return toYaml(this.model);
  }

  /** The same tests as a TypeScript module that registers them. */
  toTypeScript(options?: TypeScriptOptions): string {
    this.requireShape();
    return toTypeScript(this.model, options);
  }

  private get name(): string {
    return this.model.file ?? resourceName(this.model);
  }

  private claim(kind: Kind, assertion: FieldsAssertion): this {
    const test = this.model.tests.at(-1);
    if (!test) throw configError(`${kind}() belongs to a test. Call test(name) before it.`);
    const place = placeInCode(`test "${test.name}", assertion ${test.claims.length + 1}`);
    test.claims.push({ kind, assertion, place });
    return this;
  }

  private requireShape(): void {
    const mistakes = new Mistakes();
    checkShape(this.model, mistakes);
    mistakes.throwIfAny();
  }

  private loadRules(): Promise<Registry> {
    const name = 'The second argument of the suite';
    return (this.registry ??= grantFrom(this.rules, name).then(({ registry }) => registry));
  }
}

/** Starts a suite for a resource, given by its class or its name. It needs no database. */
export function policySuite(resource: Class | string, rules: Rules): PolicySuite {
  const place = placeInCode('the suite');
  return new PolicySuite({ resource, actors: new Map(), tests: [], place }, rules);
}

/** Reads a suite from a YAML file. Throws `GRANT_CONFIG` with the line of each mistake. */
export function loadPolicySuite(file: string, rules: Rules): PolicySuite {
  return new PolicySuite(readSuite(file), rules);
}

/** As `loadPolicySuite`, for YAML that is already in memory. */
export function parsePolicySuite(yaml: string, rules: Rules): PolicySuite {
  return new PolicySuite(parseSuite(yaml), rules);
}
