import { checkMainJob } from './check.js';

void checkMainJob().then(() => console.log('Routes, rows and fields are enforced.'));
