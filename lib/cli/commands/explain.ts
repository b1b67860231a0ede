import { InvalidArgumentError, type Command } from 'commander';
import { subcommand, withRules, type CommonOptions } from '../command.js';
import type { Question } from '../question.js';

function refuseInexact(_key: string, value: unknown): unknown {
  if (!Number.isInteger(value) || Number.isSafeInteger(value)) return value;
  throw new InvalidArgumentError('A number in it is too large to be exact. Put it in quotes.');
}

/** The value is boxed, because commander turns a bare `null` into an empty string. */
function parseObject(text: string, orNull = false): { value: object | null } {
  let value: unknown;
  try {
    value = JSON.parse(text, refuseInexact);
  } catch (error) {
    if (error instanceof InvalidArgumentError) throw error;
    throw new InvalidArgumentError(`It is not JSON. Quote it for the shell, as in '{"id":1}'.`);
  }
  if (value === null ? orNull : typeof value === 'object' && !Array.isArray(value))
    return { value: value as object | null };
  throw new InvalidArgumentError(`It must be a JSON object, such as '{"id":1}'.`);
}

/** A tenant is usually a bare id, and the column that it is compared with casts it. */
function parseTenant(text: string): { value: unknown } {
  if (text.trimStart().startsWith('{')) return parseObject(text);
  const isJson = /^("[^"\\]*"|0|-?[1-9]\d{0,14})$/.test(text);
  return { value: isJson ? JSON.parse(text) : text };
}

type Options = CommonOptions & { [Key in keyof Question]?: { value: Question[Key] } };

export function explainCommand(): Command {
  const object = (text: string): unknown => parseObject(text);
  return subcommand('explain', 'print why an action is or is not permitted')
    .argument('<resource>', 'its name, or the name of its class')
    .argument('<action>', 'the name of the action')
    .requiredOption('--actor <json>', 'who is calling; null for nobody', (text) =>
      parseObject(text, true),
    )
    .option('--record <json>', 'the row; a column that is left out is NULL', object)
    .option('--tenant <value>', 'the value of tenant()', parseTenant)
    .option('--context <json>', 'the object that context() reads', object)
    .option('--args <json>', 'the object that arg() reads', object)
    .action((resource: string, action: string, options: Options) =>
      withRules(options, async ({ grant }) => {
        const { answer } = await import('../question.js');
        const explanation = await answer(grant, resource, action, {
          actor: options.actor?.value,
          record: options.record?.value,
          tenant: options.tenant?.value,
          context: options.context?.value,
          args: options.args?.value,
        });
        return { text: (style) => explanation.toString(style), json: explanation };
      }),
    );
}
