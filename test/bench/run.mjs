import { execFileSync } from 'node:child_process';
import { cpus, totalmem } from 'node:os';
import { fileURLToPath } from 'node:url';

// Each runs in a process of its own, so that none is slowed or helped by what ran before it.
const BENCHMARKS = [
  'checks',
  'setup',
  'redaction',
  'database',
  'plans',
  'http',
  'memory',
  'growth',
  'lint',
];
const wanted = process.argv.slice(2);
const unknown = wanted.find((name) => !BENCHMARKS.includes(name));
if (unknown)
  throw new Error(`There is no benchmark "${unknown}". Choose from: ${BENCHMARKS.join(', ')}.`);

console.log(
  `Node ${process.version}, ${cpus().length} × ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GB`,
);
for (const name of wanted.length > 0 ? wanted : BENCHMARKS) {
  execFileSync(
    process.execPath,
    ['--expose-gc', fileURLToPath(new URL(`${name}.mjs`, import.meta.url))],
    { stdio: 'inherit' },
  );
}
