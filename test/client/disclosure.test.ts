import { afterAll, beforeAll, expect, it } from '@jest/globals';
import {
  actor,
  field,
  FieldGroup,
  permitted,
  Rbac,
  Resource,
  Scope,
  ScopeThrough,
  sql,
} from 'nestjs-grant';
import { fromSnapshot } from 'nestjs-grant/client';
import { Column, DataSource, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { startDataApp, type DataApp } from '../support/app.js';
import { createDatabase } from '../support/database.js';
import { boot, captureWarnings, listed } from '../support/rules.js';

captureWarnings();

@Entity()
@Resource()
@Scope<Board>('open', { open: true })
@Scope<Board>('rich', { budget: { gt: 31337 } })
class Board {
  @PrimaryColumn() id: number;
  @Column() open: boolean;
  @Column() budget: number;
}

@Entity()
@ScopeThrough('board')
@Scope<Card>('open', { open: true })
@Scope<Card>('safe', { riskScore: { lt: 4242 } })
@Scope<Card>('on_rich_board', { board: { budget: { gt: 31337 } } })
@Scope<Card>('on_readable_board', { board: permitted('read') })
@Scope<Card>('not_mine', { boardId: { ne: actor('boardId') } })
@Scope<Card>('by_sql', sql`${field('id')} > ${actor('threshold')} /* handwritten */`)
@FieldGroup<Card>('public', '*', { except: ['riskScore'] })
@Rbac<Card>({ roles: { auditor: { actions: ['read'], scope: { id: 5150 } } } })
class Card {
  @PrimaryColumn() id: number;
  @Column() open: boolean;
  @Column() riskScore: number;
  @Column() boardId: number;
  @ManyToOne(() => Board) board: Board;
}

const [OPEN_BOARD, CLOSED_BOARD, VAULT] = [701, 702, 703];
const [OPEN_CARD, CLOSED_CARD, OTHER_CARD] = [801, 802, 803];
let app: DataApp;

beforeAll(async () => {
  app = await startDataApp([Board, Card], { permissionResolver: listed });
  await app.system(async () => {
    for (const id of [OPEN_BOARD, CLOSED_BOARD, VAULT])
      await app.repo(Board).insert({ id, open: id === OPEN_BOARD, budget: 1 });
    await app.repo(Card).insert([
      { id: OPEN_CARD, open: true, riskScore: 1, boardId: OPEN_BOARD },
      { id: CLOSED_CARD, open: false, riskScore: 1, boardId: VAULT },
      { id: OTHER_CARD, open: true, riskScore: 1, boardId: CLOSED_BOARD },
    ]);
  });
});
afterAll(() => app.close());

async function snapshotFor(...permissions: string[]) {
  const who = { email: 'a@example.com', threshold: 9099, boardId: VAULT, permissions };
  return app.as(who, async () => {
    const text = JSON.stringify(await app.grant.current().snapshot([Card]));
    const client = fromSnapshot(text);
    const rows: object[] = JSON.parse(
      JSON.stringify(await app.repo(Card).find({ order: { id: 'ASC' } })),
    );
    return { text, client, updates: rows.map((row) => client.can('update', 'card', row)) };
  });
}

it('holds no SQL, no other role, no scope name and nothing else of the actor', async () => {
  const { text, updates } = await snapshotFor('card:*:read:open', 'card:*:update:by_sql');
  expect(text).not.toMatch(/handwritten|9099|by_sql|auditor|5150|example|703/);
  expect(updates).toEqual([undefined, undefined]);
});

it('is not what JSON makes of an access', async () => {
  expect(await app.grant.for({})).not.toHaveProperty('toJSON');
});

it('names no field that the actor never sees, nor what it is compared with', async () => {
  const hidden = await snapshotFor('card:*:read:open:public', 'card:*:update:safe:public');
  expect(hidden.text).not.toMatch(/riskScore|4242/);
  expect(hidden.updates).toEqual([undefined, undefined]);
  expect((await snapshotFor('card:*:read:open', 'card:*:update:safe')).updates).toEqual([
    true,
    true,
  ]);
});

it('tells nothing of a related entity that the actor cannot read', async () => {
  const permissions = ['card:*:read:open', 'card:*:update:on_rich_board'];
  expect((await snapshotFor(...permissions)).text).not.toMatch(/budget|31337/);
  expect((await snapshotFor(...permissions, 'board:*:read:')).text).toMatch(/budget.*31337/);
});

it('leaves out an id that may not be read, and does not vouch for a bare key', async () => {
  const { text, client, updates } = await snapshotFor('card:*:*:', `!card:${CLOSED_CARD}:*:`);
  expect(text).not.toContain(`${CLOSED_CARD}`);
  expect(updates).toEqual([true, true]);
  expect(client.can('read', 'card', { id: CLOSED_CARD })).toBeUndefined();
  expect(client.can('create', 'card', { id: CLOSED_CARD, open: true })).toBeUndefined();
});

it('does not vouch for a row that report mode sends though its id was left out', async () => {
  const own = await startDataApp([Board, Card], { permissionResolver: listed, mode: 'report' });
  try {
    const clientFor = async (...permissions: string[]) => {
      const access = await own.grant.for({ permissions });
      const text = JSON.stringify(await access.snapshot([Card]));
      expect(text).not.toMatch(/802|703/);
      return fromSnapshot(text);
    };
    const card = { id: CLOSED_CARD, open: true, riskScore: 1, boardId: VAULT };
    for (const deny of [`!card:${CLOSED_CARD}:*:`, `!board:${VAULT}:*:`])
      expect((await clientFor('card:*:*:', deny)).can('read', 'card', card)).toBeUndefined();
    expect((await clientFor('card:*:*:')).can('read', 'card', card)).toBe(true);
  } finally {
    await own.close();
  }
});

it('lists an id that may not be updated only if its row can be read', async () => {
  const denies = [OPEN_CARD, CLOSED_CARD, 899].map((id) => `!card:${id}:update:`);
  const { text, updates } = await snapshotFor('card:*:read:open', 'card:*:update:', ...denies);
  expect(text).not.toMatch(/802|899/);
  expect(updates).toEqual([false, true]);
});

it("lists a denied parent's id only if it, or a row under it, can be read", async () => {
  const denies = [CLOSED_BOARD, VAULT].map((id) => `!board:${id}:update:`);
  const permissions = ['card:*:read:open', 'card:*:update:', ...denies];
  const { text, client, updates } = await snapshotFor(...permissions, 'board:*:read:open');
  expect(client.can('update', 'card', { id: CLOSED_CARD })).toBeUndefined();
  expect(text).not.toContain(`${VAULT}`);
  expect(updates).toEqual([true, false]);
  expect((await snapshotFor(...permissions, 'board:*:read:')).text).toContain(`${VAULT}`);
});

it('leaves out the denied ids that permitted() leads to', async () => {
  const permissions = ['board:*:read:', `!board:${VAULT}:read:`, 'card:*:read:on_readable_board'];
  expect((await snapshotFor(...permissions)).text).not.toContain(`${VAULT}`);
});

it("keeps the actor's own value, which a row may get later", async () => {
  const { client } = await snapshotFor('card:*:read:open', 'card:*:update:not_mine');
  expect(client.can('update', 'card', { id: 900, open: true, boardId: VAULT })).toBe(false);
});

it('goes by the rules alone where there is no database', async () => {
  const { holding, Doc } = await boot({ doc: [Scope('open', { status: 'open' })] });
  const access = await holding('doc:*:*:open', '!doc:801:update:', '!doc:802:*:');
  const text = JSON.stringify(await access.snapshot([Doc]));
  expect(text).not.toContain('802');
  expect(fromSnapshot(text).can('update', 'doc', { id: 801, status: 'open' })).toBe(false);
});

it('does not ask one database about the rows of another', async () => {
  const own = await startDataApp([Board, Card], { permissionResolver: listed });
  const database = await createDatabase();
  const other = new DataSource({ ...database.options, entities: [Board, Card] });
  try {
    await other.initialize();
    // A caller's first use brings it under the rules.
    await own.as({ permissions: ['card:*:read:'] }, () => other.getRepository(Card).find());
    const access = await own.grant.for({
      permissions: ['card:*:*:open', `!card:${OPEN_CARD}:update:`],
    });
    const client = fromSnapshot(await access.snapshot([Card]));
    expect(client.can('update', 'card', { id: OPEN_CARD, open: true })).toBe(false);
  } finally {
    await other.destroy();
    await database.drop();
    await own.close();
  }
});
