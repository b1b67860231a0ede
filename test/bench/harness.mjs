import { fork } from 'node:child_process';
import { once } from 'node:events';
import { measure } from 'mitata';

export function median(values) {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];
}

/**
 * Samples each side in turn, round after round, so that whatever else the machine does hits all
 * alike. Gives each side's median, and the median of its ratio to the first side.
 */
export async function interleave(samplers, rounds) {
  const names = Object.keys(samplers);
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const name of round % 2 ? names.toReversed() : names)
      samples[name].push(await samplers[name]());
  }
  const ratios = (name) => samples[name].map((sample, round) => sample / samples[names[0]][round]);
  return Object.fromEntries(
    names.map((name) => [name, { value: median(samples[name]), ratio: median(ratios(name)) }]),
  );
}

/** How many times each side is started anew. Two processes of the same code differ by several percent. */
export const PROCESSES = Number(process.env.PROCESSES ?? 5);

/** Gives `work` a new process for each side, again and again, and collects what it returns. */
export async function inFreshProcesses(spawnSides, work, times = PROCESSES) {
  const results = [];
  for (let time = 0; time < times; time++) {
    const sides = await Promise.all(spawnSides());
    try {
      results.push(await work(...sides));
    } finally {
      for (const side of sides) side.stop();
    }
  }
  return results;
}

/** The median of some ratios, with the least and the greatest. */
export function spread(ratios) {
  const [least, most] = [Math.min(...ratios), Math.max(...ratios)].map((it) => it.toFixed(2));
  return `${median(ratios).toFixed(2)}x (${least}–${most})`;
}

/** Nanoseconds for each call. A function makes `calls` of them, so that mitata's own loop does not count. */
export function timeCalls(sides, calls = 1) {
  const options = { min_cpu_time: 60e6, min_samples: 3, warmup_samples: 2, gc: false };
  const sampler = (work) => async () => (await measure(work, options)).avg / calls;
  return interleave(
    Object.fromEntries(Object.entries(sides).map(([name, work]) => [name, sampler(work)])),
    9,
  );
}

export function duration(nanoseconds) {
  const [unit, size] =
    nanoseconds >= 1e6 ? ['ms', 1e6] : nanoseconds >= 1e3 ? ['µs', 1e3] : ['ns', 1];
  return `${Number((nanoseconds / size).toPrecision(3))} ${unit}`;
}

export function printRow(...cells) {
  console.log(`| ${cells.join(' | ')} |`);
}

export function printHeader(title, ...cells) {
  console.log(`\n### ${title}\n`);
  printRow(...cells);
  printRow(...cells.map(() => '---'));
}

/** How a side compares with ours: its time, and how many times faster ours is. */
export function speedUp(side) {
  return side ? `${duration(side.value)} (${Number(side.ratio.toPrecision(2))}x)` : '';
}

/** A side in a process of its own, so that one without the library really is without it. */
export async function spawnSide(file, ...args) {
  const child = fork(new URL(file, import.meta.url), args, { serialization: 'advanced' });
  const failure = once(child, 'exit').then(([code]) => ({ error: `${file} ended with ${code}` }));
  const reply = async () => {
    const { result, error } = await Promise.race([
      once(child, 'message').then(([message]) => message),
      failure,
    ]);
    if (error) throw new Error(error);
    return result;
  };
  return {
    ready: await reply(),
    ask: (...message) => (child.send(message), reply()),
    stop: () => child.kill(),
  };
}

/** The other half of `spawnSide`. */
export function serve(ready, handler) {
  process.on('disconnect', () => process.exit());
  process.on('message', async (message) => {
    process.send(
      await handler(...message).then(
        (result) => ({ result }),
        (error) => ({ error: error.stack }),
      ),
    );
  });
  process.send({ result: ready });
}
