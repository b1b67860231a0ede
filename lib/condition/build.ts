import { inspect } from 'node:util';
import { limitError, MAX_CONDITION_DEPTH } from '../support/limits.js';
import { isPlainObject, type Bag } from '../support/objects.js';
import type { Problems } from '../support/problems.js';
import { suggest } from '../support/suggest.js';
import { bodyOf, type ExpressionBody } from './expressions.js';
import { Operands } from './operands.js';
import { propertyNames, unjoinableProblem } from './paths.js';
import { findColumn, referencedKeyOf, type Relation, type Table } from './schema.js';
import { isReference, syntaxOf } from './syntax.js';
import { all, and, any, constant, exists, not, TRUE, type Fact, type Node } from './tree.js';

const QUANTIFIERS = ['some', 'none', 'every'];

/** How a higher layer takes part in building. */
export interface BuildHooks {
  /** Validates a built-in check. */
  fact(fact: Fact, table: Table): Node;
  /** Builds what is not a condition at all, such as a custom check. */
  foreign(input: unknown): Node | undefined;
}

/** Validates what a user wrote and turns it into a tree. Each mistake becomes an unknown node. */
export function buildCondition(
  input: unknown,
  table: Table,
  problems: Problems,
  hooks: BuildHooks,
): Node {
  return new Builder([table], problems, hooks).condition(input, '', 0);
}

class Builder {
  private readonly table: Table;
  private readonly operands: Operands;

  /** `tables` lists the table of this filter first, then those of the enclosing ones. */
  constructor(
    private readonly tables: readonly Table[],
    private readonly problems: Problems,
    private readonly hooks: BuildHooks,
    entrance?: Relation,
  ) {
    this.table = tables[0];
    this.operands = new Operands(tables, problems, entrance);
  }

  condition(input: unknown, prefix: string, depth: number): Node {
    if (depth > MAX_CONDITION_DEPTH) {
      throw limitError(
        `A condition on ${this.table.name} is nested over ${MAX_CONDITION_DEPTH} deep. Flatten it, and check that it does not contain itself.`,
      );
    }
    if (typeof input === 'boolean') return constant(input);
    const body = bodyOf(input);
    if (body) return this.expression(body);
    const foreign = this.hooks.foreign(input);
    if (foreign) return this.rootOnly('a custom check') ?? foreign;
    if (!isPlainObject(input) || syntaxOf(input) !== undefined) {
      const hint = isReference(input) ? ' To test a reference, write is(reference, value).' : '';
      return this.operands.fail(
        `expected a condition (true, false or an object), but got ${inspect(input, { depth: 0 })}.${hint}`,
      );
    }
    return all(Object.keys(input).map((key) => this.entry(key, input[key], prefix, depth + 1)));
  }

  private rootOnly(what: string): Node | undefined {
    if (this.tables.length === 1) return undefined;
    return this.operands.fail(`${what} cannot be used inside a relation filter. Move it out.`);
  }

  private expression(body: ExpressionBody): Node {
    switch (body.form) {
      case 'is':
        return this.operands.referenceTest(body.subject, body.test);
      case 'sql':
        if (!Array.isArray(body.text))
          return this.operands.fail('use sql as a template tag: sql`…`.');
        return this.operands.withArguments(body.values, (args) => ({
          kind: 'sql',
          text: body.text,
          args,
        }));
      case 'predicate':
        return this.operands.withArguments(body.values, (args) => ({
          kind: 'predicate',
          rule: body.rule,
          args,
        }));
      case 'fact':
        if (body.fact.related) {
          if (this.tables.length > 1) return this.hooks.fact(body.fact, this.table);
          return this.operands.fail(
            "permitted() speaks of a related row, as in { article: permitted('read') }. For the row itself, use granted() in a policy.",
          );
        }
        return this.rootOnly('a built-in check') ?? this.hooks.fact(body.fact, this.table);
    }
  }

  private entry(key: string, value: unknown, prefix: string, depth: number): Node {
    const path = prefix + key;
    if (value === undefined) {
      return this.operands.fail(
        `"${path}" is undefined. Write null to test for NULL, or leave it out.`,
      );
    }
    if (key === 'NOT') return not(this.condition(value, prefix, depth));
    if (key === 'AND' || key === 'OR') {
      if (!Array.isArray(value)) return this.operands.fail(`${key} takes a list of conditions.`);
      const items = Array.from(value, (item) => this.condition(item, prefix, depth));
      return key === 'AND' ? all(items) : any(items);
    }
    const relation = this.table.relations.get(path);
    if (relation) {
      if (relation.unjoinable) return this.operands.fail(unjoinableProblem(relation));
      return relation.many
        ? this.toMany(relation, value, depth)
        : this.toOne(relation, value, depth);
    }
    const column = findColumn(this.table, path);
    if (column) return this.operands.columnTest(column, value);
    if (this.table.embeddeds.has(path)) return this.condition(value, `${path}.`, depth);
    if (this.table.columns.size === 0) {
      return this.operands.fail(
        `${this.table.name} has no rows, so a condition cannot test "${path}".`,
      );
    }
    return this.operands.fail(
      `${this.table.name} has no column or relation "${path}".${suggest(key, propertyNames(this.table, prefix))}`,
    );
  }

  private inside(relation: Relation, input: unknown, depth: number): Node {
    const builder = new Builder(
      [relation.target, ...this.tables],
      this.problems,
      this.hooks,
      relation,
    );
    return builder.condition(input, '', depth);
  }

  private toMany(relation: Relation, value: unknown, depth: number): Node {
    const keys = isPlainObject(value) ? Object.keys(value) : [];
    const stray = keys.find((key) => !QUANTIFIERS.includes(key));
    if (keys.length === 0 || stray !== undefined) {
      return this.operands.fail(
        `"${relation.path}" is a to-many relation, so it takes some, none or every.${stray ? suggest(stray, QUANTIFIERS) : ''}`,
      );
    }
    return all(
      keys.map((key) => {
        const where = this.inside(relation, (value as Bag)[key], depth);
        if (key === 'some') return exists(relation, where);
        return not(exists(relation, key === 'none' ? where : not(where)));
      }),
    );
  }

  private toOne(relation: Relation, value: unknown, depth: number): Node {
    if (bodyOf(value) || typeof value === 'boolean') {
      return exists(relation, this.inside(relation, value, depth));
    }
    const names = propertyNames(relation.target);
    const isValueTest =
      !isPlainObject(value) ||
      isReference(value) ||
      (Operands.isOperatorObject(value) && !Object.keys(value).some((key) => names.includes(key)));
    if (isValueTest) return this.keyTest(relation, value);

    const remote: Bag = { ...value };
    const local: Node[] = [];
    for (const key of relation.keys) {
      const { referenced } = key;
      const test = remote[referenced.path];
      if (test === undefined || Operands.mentionsField(test)) continue;
      local.push(this.operands.columnTest(referencedKeyOf(relation, key), test));
      delete remote[referenced.path];
    }
    if (local.length > 0 && Object.keys(remote).length === 0) return all(local);
    return and(...local, exists(relation, this.inside(relation, remote, depth)));
  }

  private keyTest(relation: Relation, test: unknown): Node {
    if (relation.keys.length === 1)
      return this.operands.columnTest(referencedKeyOf(relation, relation.keys[0]), test);
    if (test === null) return not(exists(relation, TRUE));
    if (isPlainObject(test) && Object.keys(test).length === 1 && test.ne === null) {
      return exists(relation, TRUE);
    }
    return this.operands.fail(
      `"${relation.path}" is a relation, so it takes a condition on ${relation.target.name}, or null.`,
    );
  }
}
