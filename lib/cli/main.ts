#!/usr/bin/env node
import { run } from './program.js';

// Taken now, since the command keeps both from the app that it loads.
const exit = process.exit.bind(process);
const writers = [process.stdout, process.stderr].map((stream) => stream.write.bind(stream));

// A reader such as `head` may close the pipe early.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code === 'EPIPE') return;
  process.stderr.write(`error: ${error.message}\n`);
  exit(2);
});

await run(process.argv.slice(2));

// A config may have opened a connection, which would keep the process alive.
for (const write of writers) await new Promise((flushed) => write('', flushed));
exit();
