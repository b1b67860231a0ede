import assert from 'node:assert/strict';
import { createMongoAbility } from '@casl/ability';
import { permittedFieldsOf } from '@casl/ability/extra';
import { Expose, instanceToPlain } from 'class-transformer';
import { actor, createGrant, FieldGroup, Rbac } from 'nestjs-grant';
import { defineEntity, instance, range, textColumns } from './entities.mjs';
import { duration, printHeader, printRow, speedUp, timeCalls } from './harness.mjs';

const columns = { ownerId: 'int', ...textColumns(18) };
const FIELDS = ['id', ...Object.keys(columns)];
const PRIVATE = FIELDS.slice(15);
const Person = defineEntity('Person', columns, [
  FieldGroup('public', '*', { except: PRIVATE }),
  Rbac({
    roles: {
      authenticated: [
        { actions: ['read'], fieldGroup: 'public' },
        { actions: ['read'], scope: { ownerId: actor('id') } },
      ],
    },
  }),
]);
class GroupedPerson {}
for (const field of PRIVATE) Expose({ groups: ['owner'] })(GroupedPerson.prototype, field);

const values = range(1000, (id) =>
  JSON.parse(
    JSON.stringify(
      Object.fromEntries(
        FIELDS.map((field) => [
          field,
          field === 'id' ? id : field === 'ownerId' ? id % 10 : `${field} of ${id}`,
        ]),
      ),
    ),
  ),
);
const people = values.map((row) => instance(Person, row));
const grouped = values.map((row) => instance(GroupedPerson, row));
const grant = await createGrant({ entities: [Person] });

const SIDES = {
  grant: async (id) => (await grant.for({ id })).serialize(people),
  casl(id) {
    const ability = createMongoAbility([
      { action: 'read', subject: 'Person', fields: FIELDS.slice(0, 15) },
      { action: 'read', subject: 'Person', conditions: { ownerId: id } },
    ]);
    const options = { fieldsFrom: (rule) => rule.fields ?? FIELDS };
    return people.map((person) => {
      const picked = {};
      for (const field of permittedFieldsOf(ability, 'read', person, options))
        picked[field] = person[field];
      return picked;
    });
  },
  groups: (id) =>
    grouped.map((person) =>
      instanceToPlain(person, { groups: person.ownerId === id ? ['owner'] : [] }),
    ),
};

const expected = SIDES.casl(3);
assert.deepEqual([Object.keys(expected[2]).length, Object.keys(expected[3]).length], [15, 20]);
for (const side of Object.values(SIDES)) assert.deepEqual(await side(3), expected);

let turn = 0;
const timed = Object.entries(SIDES).map(([name, side]) => [name, async () => side(turn++ % 10)]);
const { grant: ours, casl, groups } = await timeCalls(Object.fromEntries(timed));
printHeader(
  'Redaction',
  'Work',
  'nestjs-grant',
  'CASL `permittedFieldsOf`',
  '`instanceToPlain` with groups',
  'Goal',
);
printRow(
  '`serialize` of 1,000 rows of 20 fields',
  duration(ours.value),
  speedUp(casl),
  speedUp(groups),
  '3x',
);
