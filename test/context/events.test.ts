import { EventEmitter } from 'node:events';
import { setImmediate as tick } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { Controller, Sse } from '@nestjs/common';
import eventemitter2 from 'eventemitter2';
import { Unguarded } from 'nestjs-grant';
import {
  asyncScheduler,
  concatMap,
  fromEvent,
  map,
  merge,
  observeOn,
  of,
  share,
  Subject,
  switchMap,
  take,
  type Observable,
} from 'rxjs';
import { DataSource, type Repository } from 'typeorm';
import { closeAll, start, type Started } from '../nest/app.js';
import { admin, ann, bob, NOBODY, Note, NOTES, rightsOver } from './notes.js';

const { EventEmitter2 } = eventemitter2;

let app: Started;
let notes: Repository<Note>;
let events: () => Observable<string>;
const rights = () => rightsOver(notes);
const as = <T>(user: object, work: () => T) => app.grant.runAs(user, work);

@Controller()
@Unguarded()
class Feed {
  @Sse() feed() {
    return merge(events().pipe(take(1)), of('ready')).pipe(map((data) => ({ data })));
  }
}

beforeAll(async () => {
  app = await start({ entities: [Note], controllers: [Feed] });
  notes = app.app.get(DataSource).getRepository(Note);
  await app.grant.asSystem(() => notes.insert(NOTES));
});
afterAll(closeAll);

/** What ann and bob are sent, when both are listening and `emit` is called. */
async function heardOn(emit: () => unknown) {
  const responses = [];
  for (const user of [ann, bob])
    responses.push(await fetch(app.url, { headers: { 'x-user': JSON.stringify(user) } }));
  await emit();
  const bodies = await Promise.all(responses.map((response) => response.text()));
  return bodies.map((body) => [...body.matchAll(/data: (.*)/g)].at(-1)![1]);
}

describe('the operators of an observable that a handler returns', () => {
  const [subject, emitter, emitter2, target] = [
    new Subject<void>(),
    new EventEmitter(),
    new EventEmitter2(),
    new EventTarget(),
  ];
  const feed = () => subject.next();

  it.each<[string, Observable<unknown>, () => unknown]>([
    ['a Subject', subject, feed],
    ['a shared pipe', subject.pipe(share()), feed],
    ['an inner subscription', of(1).pipe(switchMap(() => subject)), feed],
    ['a scheduler', subject.pipe(observeOn(asyncScheduler)), feed],
    ['an EventEmitter', fromEvent(emitter, 'a'), () => emitter.emit('a')],
    ['an EventEmitter2', fromEvent(emitter2, 'a'), () => emitter2.emit('a')],
    ['an EventTarget', fromEvent(target, 'a'), () => target.dispatchEvent(new Event('a'))],
  ])('run as its caller, whoever feeds %s', async (_name, source, emit) => {
    events = () => source.pipe(concatMap(rights));
    for (const feeding of [() => as(admin, emit), () => app.grant.asSystem(emit), emit])
      expect(await heardOn(feeding)).toEqual(['ann', 'bob']);
  });

  it('keep what the handler has lifted', async () => {
    events = () => app.grant.asSystem(() => subject.pipe(concatMap(rights)));
    expect(await heardOn(() => as({ id: 9 }, feed))).toEqual(['all', 'all']);
  });

  it('have no caller where several share them', async () => {
    const shared = subject.pipe(concatMap(rights), share());
    events = () => shared;
    expect(await heardOn(() => as(admin, feed))).toEqual([NOBODY, NOBODY]);
  });
});

describe.each([false, true])('an EventEmitter2 with wildcard: %s', (wildcard) => {
  it('runs a listener from start-up as whoever emits, and no caller’s as another', async () => {
    const emitter = new EventEmitter2({ wildcard });
    const listen = () => {
      const heard: Promise<string>[] = [];
      const listener = () => void heard.push(rights());
      emitter.on('a', listener);
      emitter.once('a', listener);
      emitter.many('a', 2, listener);
      emitter.onAny(listener);
      return heard;
    };
    const [atStart, ofAnn] = [listen(), await as(ann, listen)];
    await as(bob, () => emitter.emit('a'));
    expect(await Promise.all(atStart)).toEqual(Array(4).fill('bob'));
    expect(await Promise.all(ofAnn)).toEqual(Array(4).fill(NOBODY));
  });

  it('waits for a caller’s async listener, and removes each kind', () =>
    as(ann, async () => {
      const emitter = new EventEmitter2({ wildcard });
      const listener = async () => tick().then(rights);
      emitter.on('a', listener, { async: true });
      emitter.once('a', listener);
      emitter.onAny(listener);
      expect(await emitter.emitAsync('a')).toEqual(['ann', 'ann', 'ann']);
      emitter.once('b', listener);
      emitter.off('a', listener).off('b', listener).offAny(listener);
      expect([emitter.listeners('a'), emitter.listeners('b'), emitter.listenersAny()]).toEqual([
        [],
        [],
        [],
      ]);
    }));
});
