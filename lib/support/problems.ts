import { inspect } from 'node:util';
import { isObject, textOf, type Bag } from './objects.js';
import { suggest } from './suggest.js';

/** Collects mistakes with the place where each was made, so that boot can list them all. */
export class Problems {
  constructor(
    readonly list: string[] = [],
    private readonly place = '',
    /** What is worth saying, but is no reason to stop. */
    readonly warnings = new Set<string>(),
  ) {}

  at(place: string): Problems {
    return new Problems(this.list, this.place ? `${this.place}, ${place}` : place, this.warnings);
  }

  add(problem: string): void {
    this.list.push(this.place ? `${this.place}: ${problem}` : problem);
  }

  warn(warning: string): void {
    this.warnings.add(this.place ? `${this.place}: ${warning}` : warning);
  }

  unknown(kind: string, name: unknown, known: Iterable<string>): void {
    this.add(`unknown ${kind} "${textOf(name)}".${suggest(textOf(name), known)}`);
  }

  /** Whether `options` is an object. A misspelt key would otherwise lift a restriction silently. */
  checkOptions(options: unknown, known: readonly string[]): boolean {
    if (!isObject(options) || Array.isArray(options)) {
      this.add(`expected an object with any of: ${known.join(', ')}.`);
      return false;
    }
    for (const key of Object.keys(options)) {
      if (!known.includes(key)) this.unknown('option', key, known);
    }
    return true;
  }

  /** Reports those of the options that are given, but with another type. */
  checkTypes(
    options: object,
    types: Readonly<Record<string, 'string' | 'boolean' | 'function'>>,
  ): void {
    for (const [key, type] of Object.entries(types)) {
      const value = (options as Bag)[key];
      if (value !== undefined && typeof value !== type)
        this.add(`${key} must be a ${type}, but is ${inspect(value, { depth: 0 })}.`);
    }
  }

  /** The entries of an option that maps names to something; none if it has another shape. */
  entriesOf<T>(
    option: string,
    value: Readonly<Record<string, T>> | undefined,
    example: string,
  ): [string, T][] {
    if (value === undefined) return [];
    if (isObject(value) && !(Symbol.iterator in value)) return Object.entries(value);
    this.add(`${option} must be an object, such as ${example}.`);
    return [];
  }
}
