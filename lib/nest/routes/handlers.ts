import type { ModulesContainer } from '@nestjs/core';
import { getOrCreate, type Class } from '../../support/objects.js';
import {
  classOf,
  entrancesOf,
  methodsOf,
  pathsOfModule,
  type Entrance,
  type Method,
} from '../internals.js';

/** One way into one method of a controller, gateway or resolver. */
export interface Handler {
  readonly type: Class;
  readonly name: string;
  readonly method: Method;
  readonly entrance: Entrance;
  /** For HTTP: the paths of its modules, its controller and itself. */
  readonly paths: string[];
}

/** A class of the app, with its handlers if it has any. */
export interface Handlers {
  readonly type: Class;
  readonly isController: boolean;
  readonly list: readonly Handler[];
}

export function handlersOf(type: Class, isController: boolean): Handlers {
  const list = methodsOf(type).flatMap(([name, method]) =>
    entrancesOf(type, name, method)
      // Nest serves HTTP and messages from controllers only.
      .filter(({ transport }) => isController || (transport !== 'http' && transport !== 'rpc'))
      .map((entrance) => {
        const paths = entrance.transport === 'http' ? [...entrance.paths] : [];
        return { type, name, method, entrance, paths };
      }),
  );
  return { type, isController, list };
}

export function findHandlers(modules: ModulesContainer): Handlers[] {
  const found = new Map<Class, Handlers>();
  for (const collection of ['controllers', 'providers'] as const) {
    for (const module of modules.values()) {
      for (const wrapper of module[collection].values()) {
        const type = classOf(wrapper);
        if (!type?.prototype) continue;
        const { list } = getOrCreate(found, type, () =>
          handlersOf(type, collection === 'controllers'),
        );
        for (const { paths } of list) paths.push(...pathsOfModule(module));
      }
    }
  }
  return [...found.values()];
}
