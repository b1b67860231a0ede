import { Socket } from 'node:net';
import { pipeline, Readable, Transform } from 'node:stream';
import { StreamableFile } from '@nestjs/common';
import { runInFrame, type Frame } from '../../access/decision/context.js';
import { isThenable, type Bag } from '../../support/objects.js';
import { pinMethods } from '../keep-frame.js';

type Mapper = (item: unknown) => Promise<unknown>;

export function mapIterable(
  frame: Frame,
  source: AsyncIterable<unknown>,
  map: Mapper,
): AsyncIterableIterator<unknown> {
  let iterator: AsyncIterator<unknown> | undefined;
  const open = (): AsyncIterator<unknown> => (iterator ??= source[Symbol.asyncIterator]());
  const next = async (): Promise<IteratorResult<unknown>> => {
    const step = await open().next();
    return step.done
      ? { done: true, value: undefined }
      : { done: false, value: await map(step.value) };
  };
  // A generator would put off `return` until a pending `next` had settled, which may be never.
  const mapped: AsyncIterableIterator<unknown> = {
    [Symbol.asyncIterator]: () => mapped,
    next: () => runInFrame(frame, next),
    return: async () => {
      await runInFrame(frame, () => open().return?.());
      return { done: true, value: undefined };
    },
  };
  return mapped;
}

/** A stream does its work for whoever reads it, which is after the handler. A socket has its own rule. */
function pinReads(frame: Frame, stream: object | undefined): void {
  if (stream && !(stream instanceof Socket))
    pinMethods(frame, stream, ['_read', '_destroy', 'emit']);
}

/** A stream whose items have been through `map`, or `undefined` if the value is not a stream. */
export function mapStream(frame: Frame, value: Bag, map: Mapper): object | undefined {
  if (value instanceof StreamableFile) {
    pinReads(frame, value.getStream());
    return value;
  }
  if (!(Symbol.asyncIterator in value) || isThenable(value)) return undefined;
  const inFrame: Mapper = (item) => runInFrame(frame, () => map(item));
  if (value instanceof Readable) {
    pinReads(frame, value);
    if (!value.readableObjectMode) return value;
    const mapping = new Transform({
      objectMode: true,
      transform: (item, _encoding, done) =>
        void inFrame(item).then((result) => done(null, result), done),
    });
    // The reader hears of a failure, since `pipeline` destroys both streams with it.
    return pipeline(value, mapping, () => {});
  }
  if (typeof value.pipeThrough === 'function') {
    const transform = async (item: unknown, out: { enqueue(item: unknown): void }): Promise<void> =>
      out.enqueue(await inFrame(item));
    return (value as unknown as ReadableStream).pipeThrough(new TransformStream({ transform }));
  }
  return mapIterable(frame, value as unknown as AsyncIterable<unknown>, map);
}
