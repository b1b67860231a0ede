import { it } from '@jest/globals';
import { checkMainJob } from './check.js';

it('enforces routes, rows and fields under jest', checkMainJob, 60_000);
