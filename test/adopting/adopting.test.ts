// Takes the app in ./app through the steps of docs/adopting.md. There, `// 3: code` is the edit of
// step 3: from then on, the line is that code. So lines keep their numbers from step to step.
// Edit 5.5 is the part of step 5 that is called for only once the rest of it is done.
import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Logger, type INestApplication } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { TypeOrmModule } from '@nestjs/typeorm';
import type { DecisionEvent } from 'nestjs-grant';
import request from 'supertest';
import { createDatabase, dialect } from '../support/database.js';
import type * as App from './app/app.module.js';

const pathOf = (relative: string) => fileURLToPath(new URL(relative, import.meta.url));
const sourceOf = (file: string) => readFileSync(pathOf(`app/${file}`), 'utf8').split('\n');

function edited(line: string, steps: number[]): string {
  const edit = /\/\/ ([\d.]+):(.*)/.exec(line);
  return edit && steps.includes(Number(edit[1])) ? edited(edit[2], steps) : line;
}

function appAfter(steps: number[]): Promise<typeof App> {
  const folder = pathOf(`../../build/adopting/${dialect}-${steps.join('')}`);
  mkdirSync(folder, { recursive: true });
  for (const file of readdirSync(pathOf('app'))) {
    const lines = sourceOf(file).map((line) => edited(line, steps));
    writeFileSync(join(folder, file), lines.join('\n'));
  }
  return import(join(folder, 'app.module.ts'));
}

/** The app's own tests, which know nothing of the library. */
async function endToEnd(app: INestApplication, { Mailer, Seed, ShippingWorker }: typeof App) {
  const http = () => request(app.getHttpServer());
  const auth = (path: string, body: object) => http().post(`/auth/${path}`).send(body);
  const login = async (email: string, password: string) => {
    const { body } = await auth('login', { email, password }).expect(201);
    return { Authorization: `Bearer ${body.token}` };
  };

  await app.get(Seed).run();
  const admin = await login('admin@example.com', 'admin');
  const email = 'ana@example.com';
  await auth('sign-up', { email, password: 'first' }).expect(201);
  await auth('sign-up', { email, password: 'again' }).expect(409);
  await auth('forgot', { email }).expect(201);
  await auth('reset', { token: app.get(Mailer).sent[0], password: 'second' }).expect(201);
  await auth('login', { email, password: 'first' }).expect(401);
  const ana = await login(email, 'second');

  await http().get('/me').expect(401);
  await http().get('/me').set(ana).expect(200, { id: 2, email });
  await http().patch('/me').set(ana).send({ email: 'admin@example.com' }).expect(409);
  await http().patch('/me').set(ana).send({ email: 'new@example.com' }).expect(200);
  await login('new@example.com', 'second');

  const buy = (who: typeof ana, item: string) => http().post('/purchases').set(who).send({ item });
  await buy(admin, 'tea').expect(201);
  await buy(admin, 'tea').expect(201);
  await buy(ana, 'jam').expect(201);
  await app.get(ShippingWorker).tick();
  const get = (path: string, who = ana) => http().get(`/purchases/${path}`).set(who);
  await get('').expect(200, [{ id: 3, buyer: 2, item: 'jam', shipped: true }]);
  await get('best').expect(200, [{ item: 'tea' }, { item: 'jam' }]);
  await get('all').expect(403);
  expect((await get('all', admin).expect(200)).body).toHaveLength(3);
}

/** Runs those tests, and gives what report mode said. */
async function runAfter(steps: number[]): Promise<DecisionEvent[]> {
  const loaded = await appAfter(steps);
  const database = await createDatabase();
  const options = { ...database.options, entities: loaded.entities, retryAttempts: 0 };
  const imports = [TypeOrmModule.forRoot(options), loaded.AppModule];
  const app = (await Test.createTestingModule({ imports }).compile()).createNestApplication();
  try {
    await endToEnd(await app.init(), loaded);
  } finally {
    await app.close();
    await database.drop();
  }
  return (loaded.decisions as DecisionEvent[]).filter(({ enforced }) => !enforced);
}

/** The one line of a file that has this code. */
function at(file: string, code: string, route?: string): string {
  const lines = sourceOf(file).flatMap((line, index) => (line.includes(code) ? index + 1 : []));
  if (lines.length !== 1) throw new Error(`${file} has ${lines.length} lines with ${code}.`);
  return `${file}:${lines[0]}${route ? ` in ${route}` : ''}`;
}

const users = (code: string, route?: string) => at('users.service.ts', code, route);
const handlers = (controller: string, names: string[]) =>
  names.map((name) => `${controller}Controller.${name}`);

/** What is reported, by the step that puts it right. */
const TO_CHANGE: Record<number, string[]> = {
  3: [
    ...handlers('Auth', ['signUp', 'login', 'forgot', 'reset']),
    users('.findOne(', 'AuthController.login'),
    users('.findOne(', 'AuthController.forgot'),
    users('.existsBy(', 'AuthController.signUp'),
    users('.save(this.users.create(', 'AuthController.signUp'),
    users('.update(', 'AuthController.reset'),
    users('.findOneByOrFail('),
  ],
  4: ['.count(', '.insert(', '.findBy(', '.save('].map((code) => at('background.ts', code)),
  5: [
    users('.existsBy(', 'MeController.changeEmail'),
    users('.findOneByOrFail(', 'MeController.show'),
    users('.findOneByOrFail(', 'MeController.changeEmail'),
    at('purchases.service.ts', '.query(', 'PurchasesController.best'),
  ],
  6: [
    ...handlers('Me', ['show', 'changeEmail']),
    ...handlers('Purchases', ['buy', 'mine', 'all', 'best']),
  ],
};

const placeOf = ({ file, line, route }: DecisionEvent) =>
  [file && `${basename(file)}:${line}`, route].filter(Boolean).join(' in ');
const STEPS = [1, 2, 3, 4, 5, 6, 7];
const upTo = (last: number) => [...STEPS, 5.5].filter((step) => Math.floor(step) <= last);

let warnings: string[];
beforeEach(() => {
  warnings = [];
  jest.spyOn(Logger.prototype, 'warn').mockImplementation((text) => void warnings.push(text));
});
afterEach(() => void jest.restoreAllMocks());

describe('an app that adopts the library', () => {
  it('takes the steps that the page has', () => {
    const page = readFileSync(pathOf('../../docs/adopting.md'), 'utf8');
    expect([...page.matchAll(/^## (\d)\. /gm)].map(([, step]) => Number(step))).toEqual(STEPS);
  });

  it('passes its tests beforehand', async () => {
    expect(await runAfter([])).toEqual([]);
  });

  it.each(STEPS)('passes them after step %i, and is told what is left', async (step) => {
    const left = Object.entries(TO_CHANGE)
      .flatMap(([fixedBy, places]) => (Number(fixedBy) > step ? places : []))
      // Until entities have rules, only the undeclared handlers would be refused.
      .filter((place) => step > 1 || !place.includes('.ts:'));
    const events = await runAfter(upTo(step));
    expect([...new Set(events.map(placeOf))].sort()).toEqual(left.sort());

    const logged = warnings.filter((text) => /^Report mode (at|in) /.test(text));
    expect(logged).toHaveLength(left.length);
    for (const place of left) expect(logged.join('\n')).toContain(`${place}: This`);
    expect(warnings.some((text) => text.startsWith('Report mode: '))).toBe(step < 7);
    expect(logged.join()).not.toMatch(/example\.com|\bjam\b|[\da-f]{32}/);
  });

  it('is told of the mapper’s save, once its load has the hidden field', async () => {
    const events = await runAfter([1, 2, 3, 4, 5, 6]);
    const place = users('.save(toPersistence(', 'MeController.changeEmail');
    expect(events.map(placeOf)).toEqual([place]);
    expect(events[0]).toMatchObject({ decision: 'deny', fields: ['passwordHash'] });
  });

  it.each([3, 4, 5, 5.5, 6])('would fail them if it enforced without step %d', async (skipped) => {
    const steps = upTo(7).filter((step) => step !== skipped && Math.floor(step) !== skipped);
    await expect(runAfter(steps)).rejects.toThrow(/expected (20[01]|409)|no access context/i);
  });
});
