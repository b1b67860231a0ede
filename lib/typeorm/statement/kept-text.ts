// TypeORM writes a statement's text anew each time. Two of its steps depend only on what they are
// given, and take longer than putting the rules in, so their results are kept. The conditions are
// always rendered: other libraries hook in there, and may write something else for each request.
import { Memo } from '../../support/memo.js';
import { getOrCreate } from '../../support/objects.js';
import { patchable, type Builder, type Patch, type SelectBuilder } from '../internals.js';
import { Protection } from '../protection.js';

type Selects = ReturnType<SelectBuilder['buildEscapedEntityColumnSelects']>;

const BYTES = 500_000;
const LONGEST_TEXT = 20_000;
const memos = new WeakMap<Protection, ReturnType<typeof newMemos>>();

function newMemos(): { texts: Memo<string, string>; selects: Memo<string, Selects> } {
  return {
    texts: new Memo(BYTES, (given, text) => given.length + text.length),
    selects: new Memo(BYTES, (_alias, selects) => 200 * selects.length),
  };
}

const escapeOf = (builder: { escape: unknown }): unknown => builder.escape;
const STOCK_ESCAPE = escapeOf(patchable.builder);

/** `undefined` where nothing is kept, as for a builder that quotes names in a way of the app's. */
function memosFor(builder: Builder): ReturnType<typeof newMemos> | undefined {
  const protection = escapeOf(builder) === STOCK_ESCAPE && Protection.of(builder);
  return protection ? getOrCreate(memos, protection, newMemos) : undefined;
}

export const replacePropertyNames: Patch<Builder, 'replacePropertyNamesForTheWholeQuery'> =
  function (original, text) {
    const kept = text.length <= LONGEST_TEXT && memosFor(this);
    if (!kept) return original.call(this, text);
    const { aliases, aliasNamePrefixingEnabled, disableEscaping } = this.expressionMap;
    const inputs: unknown[] = [aliasNamePrefixingEnabled, disableEscaping];
    for (const alias of aliases) {
      if (!alias.hasMetadata) continue;
      inputs.push(alias.name, alias.metadata);
      for (const { databaseName } of alias.metadata.columns) inputs.push(databaseName);
    }
    return kept.texts.get(text, inputs, () => original.call(this, text));
  };

export const buildColumnSelects: Patch<SelectBuilder, 'buildEscapedEntityColumnSelects'> =
  function (original, alias, metadata) {
    // A subclass may write a column otherwise.
    const kept = Object.getPrototypeOf(this) === patchable.select && memosFor(this);
    if (!kept) return original.call(this, alias, metadata);
    const { selects, queryEntity, disableEscaping } = this.expressionMap;
    const inputs: unknown[] = [metadata, queryEntity, disableEscaping];
    for (const { query, isSelect, databaseName } of metadata.columns) {
      // A virtual column's SQL is the app's, and may differ from call to call.
      if (query) return original.call(this, alias, metadata);
      inputs.push(isSelect, databaseName);
    }
    for (const { selection, aliasName, virtual } of selects)
      inputs.push(selection, aliasName, virtual);
    return kept.selects
      .get(alias, inputs, () => original.call(this, alias, metadata))
      .map((select) => ({ ...select }));
  };
