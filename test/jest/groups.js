// To load Nest, TypeORM and the library takes longer than most test files do, and each would warm
// up the compiler again. So a run of everything loads them once for each group of folders.
import { readdirSync } from 'node:fs';

const GROUPS = {
  reads: ['typeorm', 'typeorm/sql'],
  writes: ['typeorm/writes'],
  rules: ['access', 'client', 'condition', 'explain', 'permission', 'policy', 'resource'],
  routes: ['nest', 'e2e', 'cookbook', 'adopting', 'sample'],
  tools: ['analysis', 'export', 'testing', 'compat'],
};

/** These need modules that no other test has used or patched. */
const ALONE = [
  'typeorm/internals.test.ts',
  'typeorm/report-late.test.ts',
  'typeorm/writes/transactional.test.ts',
  'nest/internals.test.ts',
  'testing/rules-of.test.ts',
];

/** The paths that scripts/test-database.mjs limits the run to, if it has started this one. */
export const SELECTED = process.env.TEST_FILES?.split(',');

/** Returns the names of the groups that have a selected file. */
export function listGroups() {
  return Object.keys(GROUPS).filter((group) => filesOf(group).length > 0);
}

/** The paths, below test/, of the files in one group or in all. */
export function filesOf(group) {
  return (group ? GROUPS[group] : Object.values(GROUPS).flat())
    .flatMap((folder) =>
      readdirSync(new URL(`../${folder}`, import.meta.url)).map((name) => `${folder}/${name}`),
    )
    .filter((path) => path.endsWith('.test.ts') && !ALONE.includes(path))
    .filter((path) => SELECTED?.includes(`test/${path}`) ?? true);
}
