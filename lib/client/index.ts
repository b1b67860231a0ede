export { fromSnapshot, type ClientAccess, type ClientFields } from './from-snapshot.js';
export type { Snapshot } from './snapshot.js';
