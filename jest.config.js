import { filesOf, listGroups, SELECTED } from './test/jest/groups.js';

// Dates must come out the same everywhere, so the tests run in a zone that is far from UTC.
process.env.TZ = 'Asia/Kolkata';

const files = SELECTED?.map((path) => `<rootDir>/${path}`) ?? [
  '<rootDir>/{test,sample}/**/*.test.ts',
];
// An argument that is no option may select files by their path, so then each runs by itself.
const isGrouped = process.argv.slice(2).every((arg) => arg.startsWith('-'));
const groups = listGroups().map((name) => `<rootDir>/test/groups/${name}.js`);

export default {
  testMatch: isGrouped
    ? [...files, ...groups, ...filesOf().map((path) => `!**/test/${path}`)]
    : files,
  testSequencer: '<rootDir>/test/jest/sequencer.js',
  extensionsToTreatAsEsm: ['.ts'],
  transform: { '\\.ts$': '<rootDir>/test/jest/transformer.js' },
  testEnvironment: '<rootDir>/test/jest/environment.js',
  moduleNameMapper: {
    '^nestjs-grant$': '<rootDir>/lib/index.ts',
    '^nestjs-grant/(testing|analysis|client)$': '<rootDir>/lib/$1/index.ts',
    '^nestjs-grant/(\\w+)$': '<rootDir>/lib/nest/$1/index.ts',
  },
  resolver: '<rootDir>/test/jest/resolver.cjs',
  modulePathIgnorePatterns: ['<rootDir>/dist', '<rootDir>/build'],
  // By default jest leaves a core free, which on two cores means one file at a time.
  maxWorkers: '100%',
  testTimeout: 60_000,
};
