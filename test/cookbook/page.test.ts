import { readdirSync, readFileSync } from 'node:fs';
import { expect, it } from '@jest/globals';

it.each([
  ['cookbook.md', 'recipes/', /^```ts\n([^]*?)^```$/gm],
  // Fragments, since these libraries are not installed here to compile them with.
  ['crud-libraries.md', '../package/crud-libraries/recipes/', /^```ts fragment\n([^]*?)^```$/gm],
])('shows in %s exactly the recipes that are tested', (name, path, block) => {
  const folder = new URL(path, import.meta.url);
  const tested = readdirSync(folder).map((file) => readFileSync(new URL(file, folder), 'utf8'));
  const page = readFileSync(new URL(`../../docs/${name}`, import.meta.url), 'utf8');
  const shown = [...page.matchAll(block)].map(([, code]) => code);
  expect(shown.sort()).toEqual(tested.sort());
});
