import type { Node } from '../condition/tree.js';
import type { Check } from '../policy/check.js';
import type { CheckSlot } from '../policy/question.js';
import { Conditions } from '../resource/conditions.js';
import type { Registry } from '../resource/registry.js';
import type { Resource } from '../resource/resource.js';
import { configError } from '../support/errors.js';
import { getOrCreate, type Class } from '../support/objects.js';
import { Problems } from '../support/problems.js';
import { declaredQuestions } from './open-questions.js';

/** Validates the conditions that callers and hints give, as boot validates the declared ones. */
export class ConditionReader {
  private readonly slots = new WeakMap<object, CheckSlot>();

  constructor(private readonly registry: Registry) {
    for (const resource of registry.resources) {
      for (const { slot } of declaredQuestions(resource, 'custom'))
        this.slots.set(slot.source, slot);
    }
  }

  /** `place` says where the condition came from, should it be faulty. */
  read(owner: Resource, input: unknown, place: string): Node {
    const problems = new Problems().at(place);
    const node = this.build(owner, input, problems);
    if (problems.list.length > 0) throw configError(problems.list);
    return node;
  }

  /** `undefined` if the condition is faulty. */
  tryRead(owner: Resource, input: unknown): Node | undefined {
    const problems = new Problems();
    const node = this.build(owner, input, problems);
    return problems.list.length > 0 ? undefined : node;
  }

  private build(owner: Resource, input: unknown, problems: Problems): Node {
    const conditions = new Conditions(owner, {
      tableOf: (target) => this.registry.tableOf(target),
      actionsOf: ({ target }) => this.registry.resourceOf(target)?.actions,
      check: (source) =>
        getOrCreate(this.slots, source, () => ({ source, instance: instanceOf(source) })),
    });
    return conditions.build(input, { problems });
  }
}

function instanceOf(source: Check | Class<Check>): Check {
  if (typeof source !== 'function') return source;
  if (source.length === 0) return new (source as new () => Check)();
  throw configError(
    `${source.name} has constructor parameters, and no rule uses it, so nothing has built it. Pass a ready object instead.`,
  );
}
