// An after-load listener often notes a value, for a before-update listener to see whether it has
// changed. Of a withheld value it notes nothing, or the mask; beside the true one, that is a change.
import type { EntityMetadata } from 'typeorm';
import type { Column } from '../../condition/schema.js';
import { isObject, isPlainObject, type Bag } from '../../support/objects.js';
import { appSubscribers } from '../grant.subscriber.js';
import type { Protection } from '../protection.js';

/** The source of the code that runs when an entity of this class has been loaded. */
export function afterLoadCode(
  { dataSource }: Protection,
  { afterLoadListeners }: EntityMetadata,
  entity: object,
): string[] {
  const own = afterLoadListeners.map(({ target, propertyName }): unknown =>
    typeof target === 'function' ? (target.prototype as Bag)[propertyName] : undefined,
  );
  const subscribed = appSubscribers(dataSource)
    .filter((subscriber) => {
      const heard = subscriber.listenTo?.();
      return typeof heard !== 'function' || entity instanceof heard;
    })
    .map((subscriber): unknown => Reflect.get(subscriber, 'afterLoad'));
  return [...own, ...subscribed].filter((code) => typeof code === 'function').map(String);
}

/**
 * The properties in which a load noted withheld values, with what each would hold had the load been
 * whole. `stored` is the same row from such a load, and `shown` what stands in each withheld column.
 */
export function notedValues(
  metadata: EntityMetadata,
  entity: Bag,
  stored: Bag,
  shown: ReadonlyMap<Column, unknown>,
): Map<string, unknown> {
  const isMapped = (name: string): boolean =>
    name.startsWith('__') ||
    [...metadata.columns, ...metadata.relations].some(
      ({ propertyPath }) => propertyPath.split('.')[0] === name,
    );
  const isNote = (own: unknown, whole: unknown): boolean =>
    whole !== undefined &&
    [...shown].some(
      ([column, value]) =>
        (own ?? undefined) === (value ?? undefined) &&
        column.isSameValue(whole, column.read(stored)),
    );
  const noted = new Map<string, unknown>();
  for (const name of Object.getOwnPropertyNames(stored).filter((each) => !isMapped(each))) {
    const [own, whole] = [entity[name], stored[name]];
    if (isNote(own, whole)) noted.set(name, whole);
    else if (isPlainObject(own) && isObject(whole)) {
      const parts = Object.entries(whole).filter(([key, value]) => isNote(own[key], value));
      if (parts.length > 0) noted.set(name, { ...own, ...Object.fromEntries(parts) });
    }
  }
  return noted;
}
