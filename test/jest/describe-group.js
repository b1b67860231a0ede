import { afterAll, beforeAll, describe } from '@jest/globals';
import { getMetadataArgsStorage } from 'typeorm';
import { filesOf } from './groups.js';

/** TypeORM searches all that was ever declared, and some tests declare thousands of entities. */
async function importForgettingEntities(path) {
  const lists = Object.values(getMetadataArgsStorage());
  let lengths;
  beforeAll(() => void (lengths = lists.map(({ length }) => length)));
  await import(`../${path}`);
  afterAll(() => lists.forEach((list, index) => (list.length = lengths[index])));
}

/** Puts each file of a group in a `describe` of its own, which keeps its hooks to its own tests. */
export async function describeGroup(group) {
  const state = globalThis.circusState();
  const outer = state.currentDescribeBlock;
  for (const path of filesOf(group)) {
    // `describe` cannot wait for an import, so its block is opened again.
    describe(`test/${path}`, () => {});
    const block = (state.currentDescribeBlock = outer.children.at(-1));
    await importForgettingEntities(path);
    if (block.children.length === 0) throw new Error(`test/${path} has no tests.`);
    state.currentDescribeBlock = outer;
  }
}
