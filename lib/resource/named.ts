import { isName } from '../permission/permission.js';
import { listOf, textOf } from '../support/objects.js';
import type { Problems } from '../support/problems.js';

interface Named {
  readonly name: string;
  readonly owner: unknown;
  readonly options: { readonly inherits?: readonly string[] };
}

/** By lower-case name. A later owner overrides an earlier one; one owner may not repeat a name. */
export function byName<T extends Named>(
  kind: string,
  declarations: readonly T[],
  problems: Problems,
): Map<string, T> {
  const named = new Map<string, T>();
  for (const declaration of declarations) {
    if (!isName(declaration.name)) {
      problems.add(
        `"${textOf(declaration.name)}" cannot name a ${kind}. Use no spaces or any of : * ! @ %.`,
      );
      continue;
    }
    const key = declaration.name.toLowerCase();
    if (named.get(key)?.owner === declaration.owner) {
      problems.add(
        `the ${kind} "${declaration.name}" is declared twice. Remove or rename the duplicate.`,
      );
    }
    named.set(key, declaration);
  }
  return named;
}

interface Inheritance<T, Built> {
  problemsOf(declaration: T): Problems;
  /** A parent that is not among the declarations. */
  outside(name: string, child: T, problems: Problems): Built | undefined;
  build(declaration: T, parents: readonly Built[], problems: Problems): Built;
}

/** Builds parents before their children, and reports cycles. */
export function resolveInheritance<T extends Named, Built>(
  declared: ReadonlyMap<string, T>,
  inheritance: Inheritance<T, Built>,
): Map<string, Built> {
  const built = new Map<string, Built>();
  const resolve = (key: string, trail: readonly string[]): Built => {
    if (built.has(key)) return built.get(key)!;
    const declaration = declared.get(key)!;
    const problems = inheritance.problemsOf(declaration);
    const path = [...trail, key];
    const parents = listOf(declaration.options?.inherits).flatMap((name) => {
      const parent = textOf(name).toLowerCase();
      if (!declared.has(parent)) return inheritance.outside(name, declaration, problems) ?? [];
      if (!path.includes(parent)) return [resolve(parent, path)];
      problems.add(
        `it inherits in a cycle: ${[...path.slice(path.indexOf(parent)), parent].join(' → ')}.`,
      );
      return [];
    });
    built.set(key, inheritance.build(declaration, parents, problems));
    return built.get(key)!;
  };
  return new Map([...declared.keys()].map((key) => [key, resolve(key, [])]));
}
