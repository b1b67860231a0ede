import { describe, expect, it } from '@jest/globals';
import * as fc from 'fast-check';
import { formatPermission, parsePermission } from 'nestjs-grant';
import { outcomeOf } from '../support/rules.js';

// Apps keep these strings in their databases. A change to a row here breaks stored data.
// prettier-ignore
const STORED: [text: string, canonical: string, deny: boolean, resource: string, instance: string, action: string, scope?: string, fieldGroup?: string][] = [
  ['post:*:read:published',    'post:*:read:published',    false, 'post', '*',     'read',     'published', undefined],
  ['*:*:read*:always',         '*:*:read*:always',         false, '*',    '*',     'read*',    'always',    undefined],
  ['*:*:@read:always',         '*:*:read*:always',         false, '*',    '*',     'read*',    'always',    undefined],
  ['post:*:generic*:',         'post:*:generic*:',         false, 'post', '*',     'generic*', undefined,   undefined],
  ['doc:42:update:draft',      'doc:42:update:draft',      false, 'doc',  '42',    'update',   'draft',     undefined],
  ['doc:42:read:',             'doc:42:read:',             false, 'doc',  '42',    'read',     undefined,   undefined],
  ['doc:42:read::public',      'doc:42:read::public',      false, 'doc',  '42',    'read',     undefined,   'public'],
  ['user:*:read:always:pay',   'user:*:read:always:pay',   false, 'user', '*',     'read',     'always',    'pay'],
  ['!user:*:read:always:pay',  '!user:*:read:always:pay',  true,  'user', '*',     'read',     'always',    'pay'],
  ['!doc:42:*:',               '!doc:42:*:',               true,  'doc',  '42',    '*',        undefined,   undefined],
  ['post:read:own',            'post:*:read:own',          false, 'post', '*',     'read',     'own',       undefined],
  ['post:read',                'post:*:read:',             false, 'post', '*',     'read',     undefined,   undefined],
  ['post:*',                   'post:*:*:',                false, 'post', '*',     '*',        undefined,   undefined],
  ['post:destroy',             'post:*:delete:',           false, 'post', '*',     'delete',   undefined,   undefined],
  ['post:destroy*',            'post:*:delete*:',          false, 'post', '*',     'delete*',  undefined,   undefined],
  [' ! Doc : aB : READ : Own', '!doc:aB:read:own',         true,  'doc',  'aB',    'read',     'own',       undefined],
  ['doc:%3A%2A%25%21a:read:',  'doc:%3A%2A%25%21a:read:',  false, 'doc',  ':*%!a', 'read',     undefined,   undefined],
  ['doc:%20a%20:read:',        'doc:%20a%20:read:',        false, 'doc',  ' a ',   'read',     undefined,   undefined],
  ['données:é/1:read:',        'données:é/1:read:',        false, 'données', 'é/1', 'read',    undefined,   undefined],
];

describe('the stored form of a permission', () => {
  it.each(STORED)(
    'reads %j and writes %j',
    (text, canonical, deny, resource, instance, action, scope, fieldGroup) => {
      expect(parsePermission(text)).toStrictEqual({
        deny,
        resource,
        instance,
        action,
        scope,
        fieldGroup,
      });
      expect(formatPermission(parsePermission(text))).toBe(canonical);
    },
  );

  it.each([
    ['', 'two to five parts'],
    ['post', 'two to five parts'],
    ['a:b:c:d:e:f', 'two to five parts'],
    [':*:read:', 'resource is missing'],
    ['!!post:*:read:', 'resource is missing'],
    ['po*:*:read:', 'resource is missing'],
    ['post::read:', 'instance is empty'],
    ['post:4*:read:', '%2A'],
    ['post:100%:read:', '%25'],
    ['post:*::own', 'action is missing'],
    ['post:42:read', 'needs all four parts'],
    ['post:*:pub*:', 'never by prefix'],
    ['post:*:read:*', 'scope is not a name'],
    ['post:*:read:always:', 'field group is empty'],
  ])('refuses %j and says why', (text, reason) => {
    expect(outcomeOf(() => parsePermission(text))).toBe('GRANT_INVALID_PERMISSION');
    expect(() => parsePermission(text)).toThrow(reason);
  });

  it('may have 1,024 characters and no more', () => {
    const ofLength = (length: number) => `doc:${'7'.repeat(length - 10)}:read:`;
    expect(parsePermission(ofLength(1024)).resource).toBe('doc');
    expect(outcomeOf(() => parsePermission(ofLength(1025)))).toBe('GRANT_LIMIT');
  });

  it.each([undefined, null, 42, Object.create(null)])('is never %p', (value) => {
    expect(outcomeOf(() => parsePermission(value))).toBe('GRANT_INVALID_PERMISSION');
    expect(outcomeOf(() => formatPermission(value))).toBe('GRANT_INVALID_PERMISSION');
  });
});

describe('formatPermission', () => {
  const share = { resource: 'doc', instance: 42, action: 'read' };

  it('takes a number or a bigint for the id', () => {
    expect(formatPermission(share)).toBe('doc:42:read:');
    expect(formatPermission({ ...share, instance: 9007199254740993n })).toBe(
      'doc:9007199254740993:read:',
    );
  });

  it('tells the id "*" from every row only when asked to', () => {
    const literal = formatPermission({ ...share, instance: '*', literalInstance: true });
    expect(literal).toBe('doc:%2A:read:');
    expect(formatPermission(parsePermission(literal))).toBe(literal);
    expect(formatPermission({ ...share, instance: '*' })).toBe('doc:*:read:');
  });

  it.each<object>([
    { instance: undefined },
    { instance: null },
    { instance: '' },
    { instance: NaN },
    { instance: 2 ** 60 },
    { resource: '!doc' },
    { action: 'read:always' },
    { scope: 'own:public' },
  ])('refuses the part %p rather than write another permission', (part) => {
    expect(outcomeOf(() => formatPermission({ ...share, ...part }))).toBe(
      'GRANT_INVALID_PERMISSION',
    );
  });

  it('gives any id back unchanged after parsing', async () => {
    const unit = fc.constantFrom(...':*%!@ \n\t25Aaé😀');
    await fc.assert(
      fc.property(fc.string({ unit, minLength: 1 }), (instance) => {
        const text = formatPermission({ ...share, instance, literalInstance: true });
        expect(parsePermission(text)).toMatchObject({ ...share, instance, deny: false });
      }),
      { seed: 1, numRuns: 500 },
    );
  });
});
