import { checkSpellings } from './ambiguity.js';
import { checkSize, readText } from './decode.js';
import {
  actorKey,
  keysOf,
  KINDS,
  yamlKey,
  type Claim,
  type FieldsAssertion,
  type Kind,
  type SuiteModel,
  type TestModel,
} from './model.js';
import { Mistakes } from './place.js';
import { checkShape, isMapping } from './shape.js';
import { readYaml, type Located } from './yaml-values.js';

/** A name such as 404 is a number to YAML, but means what was typed. */
function nameIn({ value, spelling }: Located): unknown {
  return value === null || value === undefined ? value : (spelling ?? value);
}

function readClaim(kind: Kind, place: Located, mistakes: Mistakes): Claim {
  if (!isMapping(place.value)) return { kind, place, assertion: place.value as FieldsAssertion };
  mistakes.checkKeys(place, place.value, keysOf(kind).map(yamlKey));
  for (const key of ['arguments', 'context', 'tenant']) checkSpellings(place.at(key), mistakes);
  if (place.at('actor').spelling === '')
    mistakes.add(place.at('actor'), 'actor is empty. Name one, or write null for nobody.');
  const entries = keysOf(kind)
    .filter((key) => place.parts.has(yamlKey(key)))
    .map((key) => [key, key === 'actor' ? nameIn(place.at(key)) : place.at(yamlKey(key)).value]);
  return { kind, place, assertion: Object.fromEntries(entries) as FieldsAssertion };
}

function readTest(place: Located, mistakes: Mistakes): TestModel[] {
  if (!isMapping(place.value)) {
    mistakes.add(place, 'a test must have a name and an assertion, such as assert_can.');
    return [];
  }
  mistakes.checkKeys(place, place.value, ['name', ...KINDS.map((kind) => `assert_${kind}`)]);
  const name = nameIn(place.at('name'));
  if (typeof name !== 'string' || name.trim() === '')
    mistakes.add(place.at('name'), 'the test has no name. Give it one, as text.');
  const claims = [...place.parts].flatMap(([key, part]) => {
    const kind = KINDS.find((candidate) => key === `assert_${candidate}`);
    const items = Array.isArray(part.value) && part.parts.size > 0 ? part.parts.values() : [part];
    return kind ? [...items].map((item) => readClaim(kind, item, mistakes)) : [];
  });
  return [{ name: String(name), claims, place }];
}

/** Reads policy tests, and throws with the line of each mistake that shows without the rules. */
function suiteIn(text: string, file: string): SuiteModel {
  const mistakes = new Mistakes();
  const root = readYaml(text, file, mistakes);
  if (isMapping(root.value)) mistakes.checkKeys(root, root.value, ['resource', 'actors', 'tests']);
  else mistakes.add(root, 'there are no tests. The file needs resource, actors and tests.');
  mistakes.throwIfAny();
  const [resource, actors, tests] = ['resource', 'actors', 'tests'].map((key) => root.at(key));
  if (typeof resource.value !== 'string')
    mistakes.add(resource, 'resource must be the name of a resource or of its class.');
  if (!isMapping(actors.value ?? {}))
    mistakes.add(actors, 'actors must give each name its attributes, as in ana: { id: 1 }.');
  if (!Array.isArray(tests.value ?? []))
    mistakes.add(tests, 'tests must be a list. Start each test with "- name:".');
  mistakes.throwIfAny();
  checkSpellings(actors, mistakes);
  const suite: SuiteModel = {
    resource: String(resource.value).trim(),
    actors: new Map(
      [...actors.parts].map(([name, { value }]) => [actorKey(String(name)), value as object]),
    ),
    tests: [...tests.parts.values()].flatMap((test) => readTest(test, mistakes)),
    place: root,
    file,
  };
  checkShape(suite, mistakes);
  mistakes.throwIfAny();
  return suite;
}

export function parseSuite(text: string): SuiteModel {
  checkSize(Buffer.byteLength(text), 'YAML');
  return { ...suiteIn(text, 'YAML'), file: undefined };
}

export function readSuite(file: string): SuiteModel {
  return suiteIn(readText(file), file);
}
