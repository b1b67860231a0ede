import assert from 'node:assert/strict';
import { createMongoAbility } from '@casl/ability';
import { do_not_optimize as keep } from 'mitata';
import { actor, createGrant, Rbac, Scope } from 'nestjs-grant';
import { defineEntity, instance, range } from './entities.mjs';
import { duration, printHeader, printRow, speedUp, timeCalls } from './harness.mjs';

const Post = defineEntity(
  'Post',
  { authorId: 'int', teamId: 'int', status: 'text', locked: 'boolean' },
  [
    Scope('own', { authorId: actor('id') }),
    Scope('locked', { locked: true }),
    Rbac({
      roles: {
        author: [
          { actions: ['update', 'read'], scope: 'own' },
          { actions: ['read'], scope: { status: 'published' } },
          { actions: ['read'], scope: { teamId: actor('teamId') } },
        ],
      },
    }),
  ],
);
const grant = await createGrant({
  entities: [Post],
  permissionResolver: { resolve: () => ['!post:*:read:locked'] },
});

const users = range(64, (id) => ({ id, teamId: id % 5, roles: ['author'] }));
const posts = range(1024, (id) =>
  instance(Post, {
    id,
    authorId: id % 48,
    teamId: id % 7,
    status: id % 3 ? 'draft' : 'published',
    locked: id % 11 === 0,
  }),
);
const accesses = await Promise.all(users.map((user) => grant.for(user)));
const abilities = users.map((user) =>
  createMongoAbility([
    { action: ['update', 'read'], subject: 'Post', conditions: { authorId: user.id } },
    { action: 'read', subject: 'Post', conditions: { status: 'published' } },
    { action: 'read', subject: 'Post', conditions: { teamId: user.teamId } },
    { action: 'read', subject: 'Post', conditions: { locked: true }, inverted: true },
  ]),
);

/** Each side has a loop of its own, so that no call site is shared. They count the permitted calls. */
const CASES = {
  '`can(action, Entity)`': {
    goal: 2,
    grant: () =>
      posts.reduce(
        (count, _post, index) =>
          count + accesses[index & 63].can(index & 64 ? 'update' : 'delete', Post),
        0,
      ),
    casl: () =>
      posts.reduce(
        (count, _post, index) =>
          count + abilities[index & 63].can(index & 64 ? 'update' : 'delete', 'Post'),
        0,
      ),
  },
  '`can(action, record)`, ownership': {
    goal: 5,
    grant: () =>
      posts.reduce((count, post, index) => count + accesses[index & 63].can('update', post), 0),
    casl: () =>
      posts.reduce((count, post, index) => count + abilities[index & 63].can('update', post), 0),
    hand: () =>
      posts.reduce((count, post, index) => count + (post.authorId === users[index & 63].id), 0),
  },
  '`can(action, record)`, three allows and a deny': {
    goal: 5,
    grant: () =>
      posts.reduce((count, post, index) => count + accesses[index & 63].can('read', post), 0),
    casl: () =>
      posts.reduce((count, post, index) => count + abilities[index & 63].can('read', post), 0),
    hand: () =>
      posts.reduce((count, post, index) => {
        const user = users[index & 63];
        return (
          count +
          (!post.locked &&
            (post.authorId === user.id ||
              post.status === 'published' ||
              post.teamId === user.teamId))
        );
      }, 0),
  },
};

printHeader('Checks', 'Work', 'nestjs-grant', 'CASL', 'Hand-written `if`', 'Goal');
for (const [name, { goal, ...sides }] of Object.entries(CASES)) {
  const counts = Object.values(sides).map((side) => side());
  assert.ok(
    counts[0] > 0 && counts[0] < posts.length && new Set(counts).size === 1,
    `${name}: ${counts}`,
  );
  const kept = Object.entries(sides).map(([side, work]) => [side, () => keep(work())]);
  const { grant: ours, casl, hand } = await timeCalls(Object.fromEntries(kept), posts.length);
  printRow(name, duration(ours.value), speedUp(casl), hand ? duration(hand.value) : '', `${goal}x`);
}
