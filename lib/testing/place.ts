import { GrantError } from '../support/errors.js';
import { suggest } from '../support/suggest.js';

/** Where a value of a policy test was written: a line of a file, or a path in code. */
export interface Place {
  readonly label: string;
  /** A scalar as it was typed, where a file holds it. */
  readonly spelling?: string;
  /** The place of a part of this value. */
  at(key: string | number): Place;
}

export function placeInCode(label: string): Place {
  return { label, at: () => placeInCode(label) };
}

const MAX_REPORTED = 50;

/** Collects the mistakes in policy tests, so that one run shows them all. */
export class Mistakes {
  private readonly list = new Set<string>();

  get any(): boolean {
    return this.list.size > 0;
  }

  add(place: Pick<Place, 'label'>, mistake: string): undefined {
    this.list.add(`${place.label}: ${mistake}`);
    return undefined;
  }

  unknown(place: Place, kind: string, name: string, known: Iterable<string>): undefined {
    if (this.list.size > MAX_REPORTED) return undefined;
    return this.add(place, `unknown ${kind} ${JSON.stringify(name)}.${suggest(name, known)}`);
  }

  checkKeys(place: Place, value: object, known: readonly string[]): void {
    for (const key of Object.keys(value)) {
      if (!known.includes(key)) this.unknown(place.at(key), 'key', key, known);
    }
  }

  throwIfAny(): void {
    if (!this.any) return;
    const shown = [...this.list].slice(0, MAX_REPORTED);
    const more = this.list.size > shown.length ? '\n… and more.' : '';
    throw new GrantError('GRANT_CONFIG', `${shown.join('\n')}${more}`, shown);
  }
}
