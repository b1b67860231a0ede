import { bindCallback, wrapCallbacks } from '../access/callbacks/callback.js';
import { markPersonal } from '../access/callbacks/listeners.js';
import type { Patch, Runner } from './internals.js';

/** Rows arrive on a pooled connection, but the stream's listeners run as whoever adds them. */
export const stream: Patch<Runner, 'stream'> = async function (original, sql, parameters, ...ends) {
  const rows = await original.call(this, sql, parameters, ...wrapCallbacks(ends, bindCallback));
  markPersonal(rows as object);
  return rows;
};
