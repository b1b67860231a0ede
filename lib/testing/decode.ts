import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { analyse } from 'chardet';
import { configError, messageOf } from '../support/errors.js';
import { limitError } from '../support/limits.js';

export const MAX_FILE_BYTES = 5 * 1024 * 1024;

export function checkSize(bytes: number, file: string): void {
  if (bytes > MAX_FILE_BYTES)
    throw limitError(`${file}: it is over the limit of 5 MB for a policy test file. Split it.`);
}

/** Reads no more than the limit, even from a pipe, whose size is not known ahead. */
function readBytes(file: string): Buffer {
  const descriptor = openSync(file, 'r');
  try {
    const stats = fstatSync(descriptor);
    checkSize(stats.size, file);
    const buffer = Buffer.allocUnsafe((stats.isFile() ? stats.size : MAX_FILE_BYTES) + 1);
    let length = 0;
    for (let count = 1; count > 0; length += count)
      count = readSync(descriptor, buffer, length, buffer.length - length, null);
    checkSize(length, file);
    return buffer.subarray(0, length);
  } finally {
    closeSync(descriptor);
  }
}

/** Decodes `bytes` in the encoding that chardet detects. `file` is for the error message. */
export function decode(bytes: Buffer, file: string): string {
  const matches = analyse(bytes);
  // UTF-8 prose with up to three non-ASCII characters scores higher as ISO-8859-1. With none, it scores 10.
  const best = matches.find((it) => it.name === 'UTF-8' && it.confidence > 10) ?? matches.at(0);
  const name = best?.name ?? 'UTF-8';
  try {
    return new TextDecoder(name, { fatal: true }).decode(bytes);
  } catch {
    throw configError(`${file}: it cannot be decoded as ${name}. Save the file as UTF-8.`);
  }
}

/** Returns the text of a policy test file. */
export function readText(file: string): string {
  let bytes: Buffer;
  try {
    bytes = readBytes(file);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code === 'GRANT_LIMIT') throw error;
    const cause = code === 'ENOENT' ? 'there is no such file. Check the path.' : messageOf(error);
    throw configError(`${file}: ${cause}`);
  }
  return decode(bytes, file);
}
