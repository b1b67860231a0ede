import { jest } from '@jest/globals';

let output = { stdout: '', stderr: '' };

function captureStream(name: 'stdout' | 'stderr') {
  return jest.spyOn(process[name], 'write').mockImplementation((text) => {
    output[name] += text;
    return true;
  });
}

/**
 * Runs the command line with `args` in `directory`, without the cost of a new process. Not for
 * `--module`, which patches the process, nor for tests of how Node loads a config.
 */
export async function runInProcess(directory: string, ...args: string[]) {
  const previousDirectory = process.cwd();
  const spies = [captureStream('stdout'), captureStream('stderr')];
  output = { stdout: '', stderr: '' };
  process.chdir(directory);
  try {
    const { run } = await import('../../lib/cli/program.js');
    await run(args);
    return { status: process.exitCode, ...output };
  } finally {
    process.exitCode = undefined;
    process.chdir(previousDirectory);
    for (const spy of spies) spy.mockRestore();
  }
}
