import { basename, dirname } from 'node:path';
import { fileURLToPath } from 'node:url';

/** A line of the app's own code. */
export interface Place {
  readonly file: string;
  readonly line: number;
}

/** Gives the place of a call. That takes source maps, so it waits until it is needed. */
export type CallSite = () => Place;

// TypeORM puts some twenty frames between the app and a statement.
const DEPTH = 80;
const PRINTED = /^\s+at (?:.*? \(|async )?(.+):(\d+):\d+\)?$/;

function pathOf(name: string | null | undefined): string {
  return name?.startsWith('file:') ? fileURLToPath(name) : (name ?? '');
}

/**
 * The innermost call that is the app's, and not a package's or Node's. `earlier` started the same
 * work, and is better than a function that merely awaits it.
 */
export function appCallSite(earlier?: CallSite): CallSite | undefined {
  const { prepareStackTrace, stackTraceLimit } = Error;
  Error.stackTraceLimit = DEPTH;
  // Source maps make a package's frames look like the app's, so the frames are taken both ways.
  const printed = new Error();
  Error.prepareStackTrace = (_error, all) => all;
  const sites = new Error().stack as unknown as NodeJS.CallSite[];
  Object.assign(Error, { prepareStackTrace, stackTraceLimit });

  const files = Array.isArray(sites) ? sites.map((site) => pathOf(site.getFileName())) : [];
  // In a bundle, there is no telling the app's code from this library's.
  if (!basename(files[0] ?? '').startsWith('call-site.')) return undefined;
  const library = dirname(dirname(files[0]));
  const index = files.findIndex(
    (file) =>
      /^(\/|\w:|\\)/.test(file) &&
      !file.startsWith(library) &&
      !/[\\/]node_modules[\\/]/.test(file),
  );
  if (index < 0 || (earlier && sites[index].isAsync())) return earlier;
  return () => {
    const frames = String(printed.stack).split('\n').slice(1);
    const found = frames.length === sites.length ? PRINTED.exec(frames[index]) : null;
    return found
      ? { file: pathOf(found[1]), line: Number(found[2]) }
      : { file: files[index], line: sites[index].getLineNumber()! };
  };
}
