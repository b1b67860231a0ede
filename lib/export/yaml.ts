import { stringify } from 'yaml';
import type { Overview } from './overview.js';

export function toYaml(overviews: readonly Overview[]): string {
  // `compat` also quotes what an older reader would take for a boolean, a date or a number.
  return stringify(
    { resources: overviews },
    { compat: 'yaml-1.1', lineWidth: 0, blockQuote: false },
  );
}
