import { patchLoadedClients } from '../../access/callbacks/clients.js';
import { patchConnections } from '../../access/callbacks/connections.js';
import { patchListeners } from '../../access/callbacks/listeners.js';
import { patchOperators } from './operators.js';
import { patchSubjects } from './subjects.js';

/** Keeps callbacks from running as a caller who is not theirs. */
export function patchCallbacks(): void {
  patchConnections();
  patchListeners();
  patchSubjects();
  patchOperators();
  patchLoadedClients();
}
