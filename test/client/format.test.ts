import fs from 'node:fs';
import { afterEach, beforeEach, expect, it, jest } from '@jest/globals';
import { fromSnapshot } from 'nestjs-grant/client';

// Apps store snapshots. If this one is read otherwise, change the client, or add a version.
const TEXT = fs.readFileSync(new URL('fixtures/version-1.json', import.meta.url), 'utf8');
const TAKEN_AT = 1798150508881;

const setClock = (time: number) => jest.spyOn(Date, 'now').mockReturnValue(time);
const after = (seconds: number) => new Date(TAKEN_AT + seconds * 1000).toISOString();
const desk = { id: 1, limit: 10, deletedAt: null };

beforeEach(() => void setClock(TAKEN_AT + 5000));
afterEach(() => void jest.restoreAllMocks());

it.each<[string, object, boolean | undefined]>([
  ['read', {}, true],
  ['create', {}, true],
  ['create', { ownerId: 2 }, false],
  ['update', { serial: '9007199254740993' }, true],
  ['update', { serial: '9007199254740992' }, undefined],
  ['update', { dueAt: after(9) }, true],
  ['update', { dueAt: after(1) }, undefined],
  ['update', { serial: 5, kind: 'Notice' }, false],
  ['update', { serial: 5, kind: undefined }, undefined],
  ['delete', { ownerId: 2, votes: [{ userId: 2 }] }, true],
  ['delete', { ownerId: 2, votes: [] }, undefined],
  ['tag', { tags: ['news'], shortCode: 'y' }, true],
  ['tag', { tags: ['news'], code: 'x  ' }, false],
  ['tag', { tags: ['a,news'], code: 'y' }, undefined],
  ['review', { desk }, true],
  ['review', { desk: { ...desk, deletedAt: after(0) } }, false],
  ['review', { deskId: null }, false],
  ['pay', { desk, price: '10.00', notes: null }, true],
  ['pay', { desk, price: '10.01', notes: null }, false],
  ['pay', { desk, price: '10.00', notes: '' }, false],
])('version 1: %s on %j is %s', (action, row, answer) => {
  expect(fromSnapshot(TEXT).can(action, 'post', { kind: 'Post', ...row })).toBe(answer);
});

it('version 1: fields', () => {
  const { fields } = fromSnapshot(JSON.parse(TEXT));
  expect(fields('read', 'post', { ownerId: 2 })).toEqual({
    visible: ['id', 'kind', 'ownerId', 'serial', 'dueAt', 'tags', 'code', 'price', 'deskId'],
    masked: ['source'],
  });
  expect(fields('update', 'post')).toEqual({ visible: ['notes'], masked: [] });
});

it('takes text with a byte order mark and Windows line ends', () => {
  expect(fromSnapshot(`\uFEFF${TEXT.replaceAll('\n', '\r\n')}`).can('read', 'post')).toBe(true);
});

it.each([2, 0, '1'])('refuses version %j', (version) => {
  expect(() => fromSnapshot({ ...JSON.parse(TEXT), version })).toThrow(
    expect.objectContaining({
      code: 'GRANT_CONFIG',
      message: expect.stringContaining(
        `has version ${JSON.stringify(version)}, and this client reads version 1`,
      ),
    }),
  );
});

it.each(
  Object.entries({
    nothing: undefined,
    'a promise': Promise.resolve(TEXT),
    'an error response': { statusCode: 401 },
    'a page': '<!doctype html>',
    'half of one': TEXT.slice(0, 900),
    'one with no resources': { version: 1 },
    'an unknown rule': TEXT.replace('"not"', '"nand"'),
    'an unknown operator': TEXT.replace('"gte"', '"like"'),
    'an unknown type': TEXT.replace('"integer"', '"constructor"'),
  }),
)('refuses %s', (_name, json) => {
  expect(() => fromSnapshot(json)).toThrow('not a snapshot, or it is damaged');
});
