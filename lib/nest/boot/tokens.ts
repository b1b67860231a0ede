import type { FeatureOptions } from '../../resource/options.js';

// Registered symbols: the CLI looks them up in apps that have their own copy of this package.
export const OPTIONS = Symbol.for('GrantModuleOptions');
export const FEATURE = Symbol.for('GrantFeature');

/** What `forFeature` provides under `FEATURE`. */
export interface Feature {
  readonly options: FeatureOptions;
}

export function nameOfToken(token: unknown): string {
  if (typeof token === 'function') return token.name;
  return typeof token === 'symbol' ? (token.description ?? '') : String(token);
}
