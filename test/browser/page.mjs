// Drives the built sample's page. With PICTURE set to a path, it also takes the README's picture.
import assert from 'node:assert/strict';
import { after, afterEach, before, beforeEach, test } from 'node:test';
import { createApp } from '../../build/sample/app.js';
import { launchChromium } from './chromium.mjs';

let browser, app, page, errors;

before(async () => (browser = await launchChromium()));
after(() => browser?.close());

const settled = () => page.locator('main[aria-busy=false]').waitFor();
const card = (title) => page.locator('article').filter({ hasText: title });
const press = (scope, name) => scope.getByRole('button', { name, exact: true }).click();
const titles = () => page.locator('h2').allTextContents();
const enabled = (title) => card(title).locator('.actions :enabled').allTextContents();
const fields = (title) => card(title).locator('dd').allTextContents();

async function switchTo(user) {
  await page.getByRole('navigation').getByRole('button', { name: user }).click();
  await settled();
}

async function rename(title, to) {
  await press(card(title), 'Edit');
  await card(title).getByLabel('Title').fill(to);
  await press(card(title), 'Save');
}

beforeEach(async () => {
  app = await createApp(undefined, { logger: ['error'], forceCloseConnections: true });
  await app.listen(0, '127.0.0.1');
  page = await browser.newPage({ viewport: { width: 1080, height: 400 }, deviceScaleFactor: 2 });
  errors = [];
  page.on('pageerror', (error) => errors.push(error));
  for (const [id, notes] of [
    [1, 'Checked by the desk'],
    [2, 'Needs a second source'],
    [3, 'Quotes to come'],
  ]) {
    const headers = { Authorization: 'Bearer admin' };
    await page.request.patch(`${await app.getUrl()}/articles/${id}`, { headers, data: { notes } });
  }
  await page.goto(await app.getUrl());
  await settled();
});

afterEach(async () => {
  await page?.close();
  await app?.close();
  assert.deepEqual(errors, []);
});

test('each user gets their own articles, masks and hidden fields', async () => {
  const published = ['Harbour bridge reopens', 'Rovers win the cup'];
  assert.deepEqual(await titles(), [published[0], 'Council budget leaks', published[1]]);
  assert.deepEqual(await fields('Harbour'), ['+1 555 0101', 'Checked by the desk']);
  assert.deepEqual(await fields('Rovers'), ['***masked', 'hidden']);
  await switchTo('visitor');
  assert.deepEqual(await titles(), published);
  assert.deepEqual(await fields('Harbour'), ['***masked', 'hidden']);
  await switchTo('carol');
  assert.deepEqual(await titles(), ['Library opens on Sundays', 'Mayor under inquiry']);
});

test('the client enables the buttons that the server honours', async () => {
  assert.deepEqual(await enabled('Council'), ['Edit', 'Delete']);
  assert.deepEqual(await enabled('Rovers'), []);
  await press(page, 'New draft');
  await press(card('Untitled'), 'Delete');
  await card('Untitled').waitFor({ state: 'detached' });

  await switchTo('read-only');
  assert.deepEqual(await enabled('Council'), []);
  assert(await page.getByRole('button', { name: 'New draft' }).isDisabled());
  await switchTo('everything');
  assert.deepEqual(await enabled('Council'), ['Edit', 'Publish', 'Delete']);
  await press(card('Council'), 'Publish');
  await card('Council').getByText('published').waitFor();
  await switchTo('alice');
  assert.deepEqual(await enabled('Council'), []);
});

test('a share enables a button', async () => {
  const share = await page.request.post(`${await app.getUrl()}/articles/2/shares`, {
    headers: { Authorization: 'Bearer alice' },
    data: { userId: 2, action: 'update' },
  });
  assert.equal(share.status(), 201);
  await switchTo('bob');
  assert.deepEqual(await enabled('Council'), ['Edit']);
});

test("a forced button shows the server's refusal, and changes nothing", async () => {
  await page.getByLabel('Force disabled buttons').check();
  await press(card('Rovers'), 'Delete');
  await card('Rovers').getByRole('alert').getByText('403').waitFor();
  if (process.env.PICTURE) await page.screenshot({ path: process.env.PICTURE, fullPage: true });
  await rename('Harbour', 'Bridge falls');
  await card('Harbour').getByRole('alert').getByText('403').waitFor();

  await switchTo('visitor');
  await press(page, 'New draft');
  await page.getByRole('alert').getByText('401').waitFor();
  assert.deepEqual(await titles(), ['Harbour bridge reopens', 'Rovers win the cup']);
});

test("a user's text stays text", async () => {
  const title = '<img src=x onerror="document.title=1"><b>&amp;</b>';
  await rename('Council', title);
  await page.getByRole('heading', { name: title }).waitFor();
  assert.equal(await page.locator('article img, article b').count(), 0);
});
