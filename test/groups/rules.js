import { describeGroup } from '../jest/describe-group.js';

await describeGroup('rules');
