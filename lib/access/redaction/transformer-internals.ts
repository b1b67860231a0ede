import { Exclude, instanceToPlain, type ClassTransformOptions } from 'class-transformer';
// @ts-expect-error class-transformer keeps the types of this file in another folder.
import * as optionsModule from 'class-transformer/cjs/constants/default-options.constant.js';
// @ts-expect-error class-transformer keeps the types of this file in another folder.
import * as executorModule from 'class-transformer/cjs/TransformOperationExecutor.js';
// @ts-expect-error class-transformer keeps the types of this file in another folder.
import * as storageModule from 'class-transformer/cjs/storage.js';
import { getOrCreate } from '../../support/objects.js';
import { isTemporal } from '../../support/temporal.js';

interface Storage {
  getStrategy(type: unknown): string;
  getExposedMetadatas(type: unknown): { propertyName: string; options?: { name?: string } }[];
  getExcludedMetadatas(type: unknown): unknown[];
  findTypeMetadata(type: unknown, property: string): { typeFunction?(): unknown } | undefined;
  findTransformMetadatas(type: unknown, property: string, direction: number): unknown[];
}

interface Executor {
  transform(source: unknown, value: unknown, targetType?: unknown, ...rest: unknown[]): unknown;
}

/** The class and the keys of a row. */
interface Shape {
  readonly prototype: object;
  readonly keys: readonly string[];
}

const CLASS_TO_PLAIN = 1;
const { defaultMetadataStorage: storage } = storageModule as { defaultMetadataStorage?: Storage };
const answers = new WeakMap<Shape, boolean>();

/** A bundler may give the decorators another copy of the storage, which would look empty here. */
function seesDecorators(): boolean {
  class Probe {}
  Exclude()(Probe.prototype, 'hidden');
  return storage?.getExcludedMetadatas(Probe).length === 1;
}

const isReadable = seesDecorators();

const { defaultOptions } = optionsModule as { defaultOptions: ClassTransformOptions };
const { TransformOperationExecutor } = executorModule as {
  TransformOperationExecutor: new (direction: number, options: ClassTransformOptions) => Executor;
};

/** class-transformer makes `{}` of a `Temporal` value. This keeps it, as class-transformer keeps a `Date`. */
class TemporalExecutor extends TransformOperationExecutor {
  override transform(source: unknown, value: unknown, type?: unknown, ...rest: unknown[]): unknown {
    return isTemporal(value) && type !== String
      ? value
      : super.transform(source, value, type, ...rest);
  }
}

/** As `instanceToPlain`, but keeps `Temporal` values. */
export function transformToPlain(value: unknown, options: ClassTransformOptions): unknown {
  // An executor from another copy of class-transformer would ignore `@Exclude`.
  if (!isReadable) return instanceToPlain(value, options);
  const executor = new TemporalExecutor(CLASS_TO_PLAIN, { ...defaultOptions, ...options });
  return executor.transform(undefined, value);
}

/** The members of a class that have `@Expose`; `undefined` if that cannot be told. */
export function exposedNames(type: unknown): ReadonlySet<string | symbol> | undefined {
  if (!storage || !isReadable) return undefined;
  const exposed = typeof type === 'function' ? storage.getExposedMetadatas(type) : [];
  return new Set(exposed.map(({ propertyName }) => propertyName));
}

/** Whether `@Type` makes something else than `held` of a value. One that wants an object may. */
function isConverted(type: unknown, property: string, held: unknown): boolean {
  try {
    return (storage!.findTypeMetadata(type, property)?.typeFunction?.() ?? held) !== held;
  } catch {
    return true;
  }
}

/**
 * The keys under which a property's value may leave, with class-transformer or without it. There are
 * none if the value may be changed on the way. `held` is the value's class, and `others` are
 * the properties beside it.
 */
export function plainNamesOf(
  type: unknown,
  property: string,
  held: unknown,
  others: readonly string[],
): string[] {
  if (typeof type !== 'function') return [property];
  if (!storage || !isReadable || isConverted(type, property, held)) return [];
  if (storage.findTransformMetadatas(type, property, CLASS_TO_PLAIN).length > 0) return [];
  const exposed = storage.getExposedMetadatas(type);
  const aliases = exposed.flatMap(({ propertyName, options }) =>
    propertyName === property ? (options?.name ?? []) : [],
  );
  const isTaken = (name: string): boolean =>
    (name !== property && others.includes(name)) ||
    exposed.some(
      ({ propertyName, options }) =>
        propertyName !== property && [propertyName, options?.name].includes(name),
    );
  return [...new Set([property, ...aliases])].filter((name) => !isTaken(name));
}

/** Whether class-transformer would only copy such a row, so that it need not be called. */
export function isLeftAloneByTransformer(shape: Shape): boolean {
  return getOrCreate(answers, shape, () => {
    if (!storage || !isReadable) return false;
    const type = shape.prototype.constructor;
    const isDecorated = (key: string): boolean =>
      Boolean(storage.findTypeMetadata(type, key)) ||
      storage.findTransformMetadatas(type, key, CLASS_TO_PLAIN).length > 0;
    const lists = [storage.getExposedMetadatas(type), storage.getExcludedMetadatas(type)];
    return (
      storage.getStrategy(type) === 'none' &&
      lists.every((list) => list.length === 0) &&
      !shape.keys.some(isDecorated)
    );
  });
}
