import { readdirSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Grant } from '../access/grant.js';
import { painter, printable } from '../access/describe/terminal.js';
import { messageOf } from '../support/errors.js';
import { summaryText, testsText, type SuiteReport } from '../testing/report.js';
import { loadPolicySuite } from '../testing/suite.js';
import type { Result } from './command.js';

/** A file or folder that gave no results. */
interface Fault {
  readonly file: string;
  readonly code?: string;
  readonly message: string;
}

function yamlFilesIn(folder: string): string[] {
  return readdirSync(folder, { withFileTypes: true })
    .filter(({ name }) => name !== 'node_modules' && !name.startsWith('.'))
    .sort((a, b) => (a.name < b.name ? -1 : 1))
    .flatMap((entry) => {
      const path = join(folder, entry.name);
      return entry.isDirectory() ? yamlFilesIn(path) : /\.ya?ml$/i.test(entry.name) ? path : [];
    });
}

function faultOf(file: string, error: unknown): Fault {
  return { file, code: (error as Partial<Fault>).code, message: messageOf(error) };
}

function filesAt(path: string, faults: Fault[]): string[] {
  try {
    if (!statSync(path, { throwIfNoEntry: false })?.isDirectory()) return [path];
    const files = yamlFilesIn(path);
    if (files.length === 0)
      faults.push({
        file: path,
        message: `${path}: there are no tests: it holds no .yaml or .yml file.`,
      });
    return files;
  } catch (error) {
    faults.push(faultOf(path, error));
    return [];
  }
}

/** Runs every file, so that one that is broken does not hide the results of the others. */
export async function verify(grant: Grant, paths: readonly string[]): Promise<Result> {
  const errors: Fault[] = [];
  const suites: SuiteReport[] = [];
  const files = paths.flatMap((path) => filesAt(path, errors));
  for (const file of new Map(files.map((path) => [resolve(path), path])).values()) {
    try {
      suites.push(await loadPolicySuite(file, grant).run());
    } catch (error) {
      errors.push(faultOf(file, error));
    }
  }
  for (const { code, message } of errors) {
    const prefix = code === 'GRANT_LIMIT' ? `${code}: ` : '';
    for (const line of message.split('\n'))
      process.stderr.write(`error: ${prefix}${printable(line)}\n`);
  }
  const sum = (key: 'passed' | 'failed' | 'durationMs'): number =>
    suites.reduce((total, suite) => total + suite[key], 0);
  const totals = { passed: sum('passed'), failed: sum('failed'), durationMs: sum('durationMs') };
  const exitCode = errors.length > 0 ? 2 : totals.failed > 0 ? 1 : 0;
  const missing =
    errors.length > 0
      ? `; did not run: ${errors.map(({ file }) => printable(file)).join(', ')}`
      : '';
  return {
    exitCode,
    json: { ok: exitCode === 0, ...totals, suites, errors },
    text: (style) =>
      [
        ...suites.map((suite) => testsText(suite, style)),
        painter(style)(exitCode === 0 ? 'green' : 'red', `${summaryText(totals)}${missing}`),
      ].join('\n\n'),
  };
}
