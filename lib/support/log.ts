import { ConsoleLogger, Logger, type LoggerService } from '@nestjs/common';
import { BoundedCache } from './bounded-cache.js';

export const logger = new Logger('Grant');

/** The logger of `Test.createTestingModule` drops warnings, so this one prints them in its place. */
class ReportLogger extends Logger {
  override get localInstance(): LoggerService {
    const instance = super.localInstance;
    return instance?.constructor?.name === 'TestingLogger' ? new ConsoleLogger() : instance;
  }
}

/** For report mode, where an empty log means that enforcement would change nothing. */
export const reportLogger: Logger = new ReportLogger('Grant');

/** Reports each distinct fault once, so that a bad row in a permissions table cannot flood the log. */
export class Warnings {
  private readonly seen = new BoundedCache<true>(2000);

  /** Messages with the same `key` count as one. */
  once(message: string, key = message, target = logger): void {
    if (this.seen.get(key)) return;
    this.seen.set(key, true);
    target.warn(message);
  }
}
