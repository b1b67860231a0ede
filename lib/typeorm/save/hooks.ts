import type { QueryRunner, SaveOptions } from 'typeorm';
import { currentFrame, runWith } from '../../access/decision/context.js';
import type { Executor, Patch, Persister, StoredLoader, Subject } from '../internals.js';
import { Protection } from '../protection.js';
import { connectionOf, withConnectionLock, whileChecking } from '../connection/mutex.js';
import { restartTransaction, Savepoint } from '../connection/savepoint.js';
import { GuardedSave, type SaveScope } from './guarded-save.js';
import { privateSlot } from '../../support/private-slot.js';
import { refreshSchema } from '../connection/session-schema.js';
import { withRunner } from '../connection/transaction.js';

// TypeORM hands the options of a save to each chunk's executor, and its list of subjects to both
// the loader and the executor. That is how the three find each other.
const SCOPE = Symbol('save scope');
const saves = privateSlot<Subject[], GuardedSave>();

function scopeOf({ options, allSubjects }: Executor): SaveScope {
  const scope = (options as { [SCOPE]?: SaveScope } | undefined)?.[SCOPE];
  if (!scope) throw saves.get(allSubjects)!.unchecked();
  return scope;
}

async function persist(
  protection: Protection,
  persister: Persister,
  runner: QueryRunner,
  execute: () => Promise<void>,
): Promise<void> {
  persister.queryRunner = runner;
  const ownsTransaction = !runner.isTransactionActive && persister.options?.transaction !== false;
  let savepoint: Savepoint | undefined;
  const scope: SaveScope = {
    saves: [],
    makeAtomic: async () => {
      if (!ownsTransaction) savepoint ??= await Savepoint.open(protection, runner);
    },
    restart: async () => {
      const isOurs = ownsTransaction || savepoint?.isTransaction === true;
      if (isOurs) await restartTransaction(protection, runner, ownsTransaction);
      return isOurs;
    },
  };
  persister.options = { ...persister.options, [SCOPE]: scope } as SaveOptions;
  try {
    await execute();
    await savepoint?.keep();
  } catch (error) {
    for (const save of scope.saves) save.takeBackDefaults();
    // TypeORM says nothing when its rollback fails, as it does if a subscriber to it throws.
    if (ownsTransaction && runner.isTransactionActive && scope.saves.length > 0)
      savepoint = Savepoint.ofTransaction(runner);
    await savepoint?.undo(error);
    throw error;
  } finally {
    for (const save of scope.saves) save.conceal();
  }
}

// The constructor calls this first, to find out what has changed.
export const recompute: Patch<Executor, 'recompute'> = function (original) {
  const save = saves.get(this.allSubjects);
  if (!save || scopeOf(this).saves.includes(save)) {
    save?.afterListeners();
    return original.call(this);
  }
  scopeOf(this).saves.push(save);
  save.fillDefaults();
  save.reveal();
  original.call(this);
  // The root of a save is checked even if nothing changed.
  this.hasExecutableOperations ||= !save.settleIdle();
};

export const executeChunk: Patch<Executor, 'execute'> = function (original) {
  const save = saves.get(this.allSubjects);
  return save ? save.execute(scopeOf(this), this, () => original.call(this)) : original.call(this);
};

export const executeInsertOperations: Patch<Executor, 'executeInsertOperations'> = async function (
  original,
) {
  const save = saves.get(this.allSubjects);
  if (!save) return original.call(this);
  // A subscriber may have changed the schema as the transaction began.
  await refreshSchema(this.queryRunner);
  await save.authorize(scopeOf(this));
  if (this.allSubjects.some(({ mustBeInserted }) => mustBeInserted))
    await save.write([], () => original.call(this));
};

export const executeRemoveOperations: Patch<Executor, 'executeRemoveOperations'> = function (
  original,
) {
  const save = this.removeSubjects.length > 0 ? saves.get(this.allSubjects) : undefined;
  return save ? save.write(this.removeSubjects, () => original.call(this)) : original.call(this);
};

const oneAtATime = (
  list: 'updateSubjects' | 'softRemoveSubjects' | 'recoverSubjects',
): Patch<Executor, 'executeUpdateOperations'> =>
  function (original) {
    const isLast = list === 'recoverSubjects';
    const save = saves.get(this.allSubjects);
    const subjects = this[list];
    if (!save || (subjects.length === 0 && !(isLast && save.isOpen))) return original.call(this);
    // One at a time: each has its own check, and none may still be running when another is refused.
    const oneByOne = async (): Promise<void> => {
      for (const subject of subjects) {
        this[list] = [subject];
        await save.write([subject], () => original.call(this));
      }
      this[list] = subjects;
      if (isLast) await save.verify();
    };
    return oneByOne();
  };

export const executeUpdateOperations = oneAtATime('updateSubjects');
export const executeSoftRemoveOperations = oneAtATime('softRemoveSubjects');
export const executeRecoverOperations = oneAtATime('recoverSubjects');

export const executePersist: Patch<Persister, 'execute'> = function (original) {
  const protection = Protection.of(this);
  if (!protection) return original.call(this);
  const connection = connectionOf(protection, this.queryRunner);
  const run = (): Promise<void> =>
    withRunner(protection, this.queryRunner, (runner) =>
      withConnectionLock(connection, () =>
        whileChecking(connection, () =>
          persist(protection, this, runner, () => original.call(this)),
        ),
      ),
    );
  return currentFrame().checked ? runWith({ checked: undefined }, run) : run();
};

export const load: Patch<StoredLoader, 'load'> = async function (original, mode) {
  const protection = Protection.of(this.queryRunner);
  const save = protection
    ? await GuardedSave.load(protection, this, mode, () => original.call(this, mode))
    : await original.call(this, mode);
  if (!save) return;
  saves.set(this.subjects, save);
  await refreshSchema(this.queryRunner);
};
