import type { Explanation } from '../access/explain/explanation.js';
import { painter, printable, type TextOptions } from '../access/describe/terminal.js';

/** One assertion that did not hold. */
export interface TestFailure {
  /** The file and line, or the place in the suite. */
  readonly location: string;
  /** What was expected, and what was found. */
  readonly message: string;
  /** Why the rules decided as they did. Absent if they threw. */
  readonly explanation?: Explanation;
}

/** The outcome of one test. */
export interface TestResult {
  /** The test's name. */
  readonly name: string;
  /** Whether every assertion held. */
  readonly passed: boolean;
  /** How long it took, in milliseconds. */
  readonly durationMs: number;
  /** The assertions that did not hold. */
  readonly failures: readonly TestFailure[];
}

/** The outcome of a suite. */
export interface SuiteReport {
  /** The suite's file, or else its resource. */
  readonly name: string;
  /** Whether every test passed. */
  readonly ok: boolean;
  /** How many tests passed. */
  readonly passed: number;
  /** How many tests failed. */
  readonly failed: number;
  /** How long the tests took, in milliseconds. */
  readonly durationMs: number;
  /** Each test, in order. */
  readonly tests: readonly TestResult[];
  /** Each test with its time, each failure with its explanation, and a summary. */
  toString(options?: TextOptions): string;
}

type Totals = Pick<SuiteReport, 'passed' | 'failed' | 'durationMs'>;

export function failureText(
  { location, message, explanation }: TestFailure,
  options?: TextOptions,
): string {
  const head = printable(`${location}: ${message}`);
  return explanation ? `${head}\n\n${explanation.toString(options)}` : head;
}

export function testsText(
  { name, tests }: Pick<SuiteReport, 'name' | 'tests'>,
  options?: TextOptions,
): string {
  const paint = painter(options);
  const lines = tests.flatMap((test) => [
    `  ${test.passed ? paint('green', 'ok  ') : paint('red', 'FAIL')} ${printable(test.name)} ${paint('dim', `(${test.durationMs.toFixed(1)} ms)`)}`,
    ...test.failures.map((one) => `${failureText(one, options).replace(/^(?=.)/gm, '       ')}\n`),
  ]);
  return [paint('bold', printable(name)), ...lines].join('\n');
}

export function summaryText({ passed, failed, durationMs }: Totals): string {
  return `${passed} passed, ${failed} failed in ${durationMs.toFixed(1)} ms`;
}

export function reportOf(name: string, tests: readonly TestResult[]): SuiteReport {
  const failed = tests.filter(({ passed }) => !passed).length;
  const durationMs = tests.reduce((sum, test) => sum + test.durationMs, 0);
  const report = {
    name,
    ok: failed === 0,
    passed: tests.length - failed,
    failed,
    durationMs,
    tests,
  };
  return Object.defineProperty(report, 'toString', {
    value: (options?: TextOptions) => `${testsText(report, options)}\n\n${summaryText(report)}`,
  });
}
