import { readFile } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { configError, messageOf } from '../../support/errors.js';
import { decode } from '../../testing/decode.js';
import { readDocument } from './document.js';
import type { Stored } from './stored.js';
import { readTable } from './table.js';

/** Braces with no key in them are a PostgreSQL array. */
const JSON_START = /^\s*(\[|(\{\s*\}\s*)*\{\s*"([^"\\]|\\.)*"\s*:)/;

async function readBytes(file: string): Promise<Buffer> {
  try {
    return await (file === '-' ? buffer(process.stdin) : readFile(file));
  } catch (error) {
    const isAbsent = (error as NodeJS.ErrnoException).code === 'ENOENT';
    throw configError(
      `${file}: ${isAbsent ? 'there is no such file. Check the path.' : messageOf(error)}`,
    );
  }
}

/** The permission strings in a dump of wherever an app keeps them. */
export async function readStored(file: string, column: string | undefined): Promise<Stored[]> {
  const name = file === '-' ? 'stdin' : file;
  const bytes = await readBytes(file);
  if (/^(504b0304|d0cf11e0|1f8b)/.test(bytes.toString('hex', 0, 4)))
    throw configError(`${name}: this is a workbook or an archive. Save it as CSV, or unpack it.`);
  const text = decode(bytes, name)
    .replace(/^\ufeff+/, '')
    .replace(/\r\n?/g, '\n')
    // The fence that text from a chat or a wiki comes in. Its lines still count.
    .replace(/^[ \t]*```\w*[ \t]*$/gm, '')
    // DOS ended a file with this.
    .replace(/\cZ\s*$/, '');
  // Only JSON has `//` comments. A row of a table or a key in YAML may start with those characters.
  const json = text.replace(/^[ \t]*\/\/.*$/gm, '');
  let stored: Stored[];
  if (/\.ya?ml$/i.test(file)) stored = readDocument(text, name, column);
  else if (/\.json$/i.test(file) || JSON_START.test(json))
    stored = readDocument(json, name, column);
  else stored = readTable(text, name, column);
  // An export that failed leaves an empty file, which must not pass for a clean one.
  if (stored.length === 0) throw configError(`${name}: it holds no permissions.`);
  return stored;
}
