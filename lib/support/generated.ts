import type { Bag } from './objects.js';

// Code that names a property outright is several times faster than code that looks it up by a
// variable. Only names from declarations get here, never data.

/** `undefined` if Node was started with --disallow-code-generation-from-strings. */
export function generate(body: string): unknown {
  try {
    return new Function('row', body);
  } catch {
    return undefined;
  }
}

export function propertyReader(name: string): (row: object) => unknown {
  const generated = generate(`return row[${JSON.stringify(name)}];`);
  return (generated as ((row: object) => unknown) | undefined) ?? ((row) => (row as Bag)[name]);
}

/** Gives a function that copies these properties to a new object with that prototype. */
export function propertyCopier(names: readonly string[], prototype: object): (row: object) => Bag {
  const body = names
    .map((name) => JSON.stringify(name))
    .map((name) => `this[${name}] = row[${name}];`);
  const Copy = (generate(body.join('')) ??
    function (this: Bag, row: Bag) {
      for (const name of names) this[name] = row[name];
    }) as new (row: object) => Bag;
  Copy.prototype = prototype;
  return (row) => new Copy(row);
}
