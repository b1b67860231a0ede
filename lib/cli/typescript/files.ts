import { existsSync, readFileSync } from 'node:fs';
import { dirname, isAbsolute, join, relative, sep } from 'node:path';
import type { PathConditionsMap } from 'resolve-pkg-maps';

export type Format = 'module' | 'commonjs';

export function isTypeScript(file: string): boolean {
  return /(?<!\.d)\.([cm]?ts|tsx)$/.test(file);
}

export function isInstalled(file: string): boolean {
  return /[\\/]node_modules[\\/]/.test(file);
}

/** The files of these names in the folders above a file, the nearest first. */
export function filesAbove(file: string, names: readonly string[]): string[] {
  const folder = dirname(file);
  if (folder === file) return [];
  const here = names.map((name) => join(folder, name)).filter((path) => existsSync(path));
  return [...here, ...filesAbove(folder, names)];
}

export function manifestAt(path: string): {
  type?: string;
  bin?: Record<string, string>;
  imports?: PathConditionsMap;
} {
  return JSON.parse(readFileSync(path, 'utf8').replace(/^\ufeff/, '')) as object;
}

/** As Node would take the compiled file. */
export function formatOf(file: string): Format {
  if (/\.[cm][jt]s$/.test(file)) return /\.m[jt]s$/.test(file) ? 'module' : 'commonjs';
  const [manifest] = filesAbove(file, ['package.json']);
  return manifest && manifestAt(manifest).type === 'module' ? 'module' : 'commonjs';
}

export function isWithin(folder: string, path: string): boolean {
  const way = relative(folder, path);
  return way.split(sep)[0] !== '..' && !isAbsolute(way);
}
