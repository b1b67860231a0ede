// With no timings in its cache, jest starts the largest files first. A group's file is the
// smallest and takes the longest, so one worker would be left running it alone.
import sequencer from '@jest/test-sequencer';

const isSlow = ({ path }) => /[\\/]test[\\/](groups|cli)[\\/]/.test(path);

export default class extends (sequencer.default ?? sequencer) {
  sort(tests) {
    return super.sort(tests).toSorted((a, b) => isSlow(b) - isSlow(a));
  }
}
