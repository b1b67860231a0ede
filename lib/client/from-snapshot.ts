import { createEvaluator } from '../condition/evaluator.js';
import { VERSION, type ActionData, type ResourceData, type RuleData } from './format.js';
import { jsonReader } from './json-reader.js';
import { readRule } from './read-rule.js';
import type { Snapshot } from './snapshot.js';

/** The fields that an actor gets. Any other is hidden. */
export interface ClientFields {
  /** Those that show their true value or, for a write action, can be changed. */
  readonly visible: string[];
  /** Those that show a mask. */
  readonly masked: string[];
}

/** What one actor may do, as far as a snapshot can tell. The server still decides. */
export interface ClientAccess {
  /**
   * Whether the action is permitted on the record or, without one, on some row. It is `undefined`
   * where only the server can tell.
   */
  can(action: string, resource: string, record?: object): boolean | undefined;
  /**
   * The fields that can be read or, for a write action, changed: on the record or, without one, on
   * some row. It is `undefined` where only the server can tell.
   */
  fields(action: string, resource: string, record?: object): ClientFields | undefined;
  /** The names of the actions for which `can` is `true`. */
  allowedActions(resource: string, record?: object): string[];
}

type Test = (record?: object) => boolean | undefined;
type Entries<T> = readonly (readonly [name: string, value: T])[];

interface Action {
  readonly can: Test;
  fields(record?: object): ClientFields | undefined;
}

interface Resource {
  readonly actions: Entries<Action>;
  readonly subclasses: readonly { readonly when: Test; readonly actions: Entries<Action> }[];
}

function fail(message: string): never {
  throw Object.assign(new Error(message), { code: 'GRANT_CONFIG' });
}

function entriesOf<T, U>(data: Readonly<Record<string, T>>, read: (item: T) => U): Entries<U> {
  return Object.entries(data).map(([name, item]) => [name, read(item)]);
}

/** As on the server, a name is taken in any letter case. */
function find<T>(entries: Entries<T>, kind: string, name: string): T {
  const wanted = String(name).toLowerCase();
  return (
    entries.find(([key]) => key.toLowerCase() === wanted)?.[1] ??
    fail(
      `The snapshot has no ${kind} "${name}". It has: ${entries.map(([key]) => key).join(', ')}.`,
    )
  );
}

function readResources({ resources }: Snapshot): Entries<Resource> {
  const { compile } = createEvaluator(jsonReader());
  const test = (rule: RuleData): Test => compile(readRule(rule)) as Test;

  const readAction = (data: ActionData): Action => {
    const [possible, rows] = [data.possible, data.rows].map(test);
    const [names, neverPlain] = [[...data.fields], [...data.masked]];
    const limits = data.limits.map(
      ({ fields, plain, masked }) => [[...fields], test(plain), test(masked)] as const,
    );
    const can: Test = (record) => (record ? rows(record) : possible({}));
    const fields: Action['fields'] = (record) => {
      const permitted = can(record);
      if (permitted === undefined) return undefined;
      const closed = record ? [] : neverPlain;
      const masked = [...closed];
      for (const [limited, isPlain, isMasked] of record && permitted ? limits : []) {
        const plain = isPlain(record);
        if (plain) continue;
        const hasMask = isMasked(record);
        if (plain === undefined || hasMask === undefined) return undefined;
        closed.push(...limited);
        if (hasMask) masked.push(...limited);
      }
      return {
        visible: names.filter((name) => permitted && !closed.includes(name)),
        masked: names.filter((name) => masked.includes(name)),
      };
    };
    return { can, fields };
  };

  return entriesOf(resources as Record<string, ResourceData>, ({ actions, subclasses }) => ({
    actions: entriesOf(actions, readAction),
    subclasses: subclasses.map((subclass) => ({
      when: test(subclass.when),
      actions: entriesOf(subclass.actions, readAction),
    })),
  }));
}

/**
 * Reads what `access.snapshot` gave, parsed or as text. Throws an error with the code `GRANT_CONFIG`
 * if it is not a snapshot, or is of a version that this client does not know.
 */
export function fromSnapshot(json: unknown): ClientAccess {
  let snapshot: Snapshot | undefined;
  let resources: Entries<Resource> | undefined;
  try {
    snapshot = (typeof json === 'string' ? JSON.parse(json.trim()) : json) as Snapshot;
    if (snapshot.version === VERSION) resources = readResources(snapshot);
  } catch {
    // Reported below.
  }
  const version = snapshot?.version ?? VERSION;
  const known =
    resources ??
    fail(
      version === VERSION
        ? 'This is not a snapshot, or it is damaged. Pass what await access.snapshot() gave.'
        : `This snapshot has version ${JSON.stringify(version)}, and this client reads version ${VERSION}. Use one release of nestjs-grant on both sides.`,
    );

  /** The answer that every class which the record may be of agrees on. */
  const ask =
    <Key extends keyof Action>(question: Key) =>
    (action: string, resource: string, record?: object) => {
      const { actions, subclasses } = find(known, 'resource', resource);
      if (record !== undefined && Object(record) !== record)
        fail(`A record must be an object, but this is ${record}.`);
      const certain = record && subclasses.find(({ when }) => when(record));
      const classes = certain
        ? [certain]
        : [{ actions }, ...subclasses.filter(({ when }) => record && when(record) !== false)];
      const [first, ...others] = classes.map((one) =>
        find(one.actions, 'action', /^destroy$/i.test(action) ? 'delete' : action)[question](
          record,
        ),
      );
      const isAgreed = others.every((other) => JSON.stringify(other) === JSON.stringify(first));
      return isAgreed ? (first as ReturnType<Action[Key]>) : undefined;
    };
  const can = ask('can');
  return {
    can,
    fields: ask('fields'),
    allowedActions: (resource, record) =>
      find(known, 'resource', resource)
        .actions.map(([name]) => name)
        .filter((name) => can(name, resource, record)),
  };
}
