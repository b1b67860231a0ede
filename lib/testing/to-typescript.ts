import { types } from 'node:util';
import { resourceName, type SuiteModel } from './model.js';
import { portable, type Portable } from './portable.js';
import { quoted } from './quoted.js';

/** What `toTypeScript` takes. */
export interface TypeScriptOptions {
  /** The module whose default export is the rules. Default: `./grant.config.js`. */
  readonly config?: string;
}

function propertyKey(key: string): string {
  // In a literal, only a computed `__proto__` makes a property instead of setting the prototype.
  if (key === '__proto__') return `[${quoted(key)}]`;
  return /^[A-Za-z_$][\w$]*$/.test(key) ? key : quoted(key);
}

function literal(value: Portable): string {
  if (typeof value === 'string') return quoted(value);
  if (typeof value === 'bigint') return `BigInt("${value}")`;
  if (types.isDate(value)) return `new Date("${value.toISOString()}")`;
  if (types.isUint8Array(value)) return `new Uint8Array([${value.join(', ')}])`;
  if (Array.isArray(value)) return `[${value.map(literal).join(', ')}]`;
  if (typeof value !== 'object' || value === null) return String(value);
  const pairs = [...value].map(([key, item]) => `${propertyKey(key)}: ${literal(item)}`);
  return pairs.length === 0 ? '{}' : `{ ${pairs.join(', ')} }`;
}

/** Where an app's root module is exported. */
export interface ModuleExport {
  readonly from: string;
  readonly name: string;
}

/** Users' text appears in string literals only, never in a comment or a name. */
export function toTypeScript(
  suite: SuiteModel,
  options: TypeScriptOptions = {},
  module?: ModuleExport,
): string {
  const config = options.config ?? (module ? undefined : './grant.config.js');
  const rules = module
    ? `() => rulesOf(app[${quoted(module.name)}]${config ? ', config' : ''})`
    : 'config';
  const untyped = '// @ts-ignore: a config in plain JavaScript has no types';
  return [
    `import { policySuite${module ? ', rulesOf' : ''} } from "nestjs-grant/testing";`,
    ...(module ? [`import * as app from ${quoted(module.from)};`] : []),
    ...(config ? [untyped, `import config from ${quoted(config)};`] : []),
    '',
    `const suite = policySuite(${quoted(resourceName(suite))}, ${rules});`,
    '',
    ...[...suite.actors].map(
      ([name, actor]) =>
        `suite.actor(${quoted(name)}, ${literal(portable(actor, `the actor ${name}`))});`,
    ),
    // A statement for each test: one long chain would overflow the compiler's stack.
    ...suite.tests.map(({ name, claims }) => {
      const calls = claims.map(
        ({ kind, assertion, place }) =>
          `\n  .${kind}(${literal(portable(assertion, place.label))})`,
      );
      return `\nsuite\n  .test(${quoted(name)})${calls.join('')};`;
    }),
    '',
    'suite.register();',
    '',
  ].join('\n');
}
