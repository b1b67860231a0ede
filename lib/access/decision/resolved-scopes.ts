import { constant, type Node } from '../../condition/tree.js';
import { visit } from '../../condition/walk.js';
import { questionOf, type Question } from '../../policy/question.js';
import type { Registry } from '../../resource/registry.js';
import { GrantError } from '../../support/errors.js';
import { getOrCreate, markHandled } from '../../support/objects.js';
import { specializeAnswer } from '../ruling/reuse-condition.js';
import { buildReturned, failClosed } from './run-check.js';
import { runAsSystem } from './context.js';
import type { Ruling } from '../ruling/ruling.js';

type ScopeQuestion = Extract<Question, { type: 'scope' }>;

const questionsByRuling = new WeakMap<Ruling, readonly ScopeQuestion[]>();

/** The scopes that a ruling leaves to resolvers. */
function questionsOf(ruling: Ruling): readonly ScopeQuestion[] {
  return getOrCreate(questionsByRuling, ruling, () => {
    const questions = new Map<string, ScopeQuestion>();
    const terms = [ruling, ...ruling.ceilings].flatMap(({ allows, denies, fieldDenies }) => [
      ...allows,
      ...denies,
      ...fieldDenies,
    ]);
    const nodes = [
      ...terms.map(({ rows }) => rows),
      ...ruling.appliedPolicies.flatMap(({ applies, holds }) => [applies, holds]),
      ...(ruling.action.type === 'update' ? [ruling.after] : []),
      ...ruling.fields.map(({ plain }) => plain),
      ...ruling.links.values(),
    ];
    for (const node of nodes) {
      visit(node, (inner) => {
        const question = questionOf(inner);
        if (question?.type === 'scope') questions.set(keyOf(question, ruling), question);
      });
    }
    return [...questions.values()];
  });
}

function keyOf({ resource, name, reusedFrom }: ScopeQuestion, { action }: Ruling): string {
  return `${resource}:${reusedFrom?.action ?? action.name}:${name.toLowerCase()}`;
}

/** The answers of scope resolvers during one request. Each question is asked once. */
export class ResolvedScopes {
  /** `null` is a scope that the resolver does not know. */
  private readonly answers = new Map<string, Node | null>();
  private readonly asked = new Map<string, Promise<void>>();

  constructor(
    private readonly registry: Registry,
    private readonly actor: unknown,
    private readonly tenant: unknown,
  ) {}

  /** Asks for what the ruling still lacks. Gives `undefined` if there is nothing to wait for. */
  prepare(ruling: Ruling): Promise<unknown> | undefined {
    const missing = questionsOf(ruling).filter(
      (question) => !this.answers.has(keyOf(question, ruling)),
    );
    if (missing.length === 0) return undefined;
    const answers = missing.map((question) =>
      getOrCreate(this.asked, keyOf(question, ruling), () => this.ask(question, ruling)),
    );
    // Preparing the next action may throw before this promise is awaited.
    return markHandled(Promise.all(answers));
  }

  answer(question: ScopeQuestion, ruling: Ruling): Node {
    const answer = this.answers.get(keyOf(question, ruling));
    if (answer === undefined) {
      throw new GrantError(
        'GRANT_UNDECIDABLE',
        `The scope "${question.name}" of ${question.resource} comes from a scope resolver that has not been asked yet. Call await access.prepare(${ruling.resource.target.name}) first, or use access.check().`,
      );
    }
    if (question.missing) return constant(answer === null);
    if (answer) return specializeAnswer(ruling, question.reusedFrom, answer);
    return failClosed(
      this.registry,
      `The scope resolver does not know the scope "${question.name}" of ${question.resource}.`,
    );
  }

  private async ask(question: ScopeQuestion, ruling: Ruling): Promise<void> {
    const resource = this.registry.resourceNamed(question.resource)!;
    const { instance, known } = resource.scopeResolver!;
    const { actor, tenant } = this;
    const request = {
      actor,
      resource: resource.name,
      action: question.reusedFrom?.action ?? ruling.action.name,
      tenant,
      ownerField: resource.ownerField,
    };
    // Names ignore letter case, but a resolver that does not list its scopes may not.
    const spellings = known
      ? [question.name]
      : new Set([question.name, question.name.toLowerCase()]);
    let answer: unknown;
    for (const name of spellings) {
      answer = await runAsSystem(() => instance.resolve(name, request));
      if (answer !== undefined) break;
    }
    const author = `The scope resolver, asked for "${question.name}" of ${resource.name},`;
    this.answers.set(
      keyOf(question, ruling),
      answer === undefined ? null : buildReturned(this.registry, resource, answer, author),
    );
  }
}
