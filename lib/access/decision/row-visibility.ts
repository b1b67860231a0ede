import type { Registry } from '../../resource/registry.js';
import { getOrCreate } from '../../support/objects.js';
import { askStore, keyOf, storeOf, type RowStore } from './row-store.js';
import type { RowVisibility, View } from './view.js';

/** What a view shows of a record; `undefined` if memory cannot tell. */
export function visibilityFromMemory(view: View, record: object): RowVisibility | undefined {
  const { predicates } = view;
  const readable = predicates[0](record);
  if (!readable) return readable === false ? view.visibility(undefined) : undefined;
  let answers = '';
  for (let index = 1; index < predicates.length; index++) {
    const answer = predicates[index](record);
    if (answer === undefined) return undefined;
    answers += answer ? '1' : '0';
  }
  return view.visibility(answers);
}

/** With no row to ask, whatever memory cannot tell is withheld. */
export function cautiousVisibility(view: View, record: object): RowVisibility {
  const [readable, ...questions] = view.predicates.map((predicate) => predicate(record) === true);
  return view.visibility(readable ? questions.map(Number).join('') : undefined);
}

/** What a view shows of each record. Those that memory cannot decide cost one query together. */
export async function visibilitiesOf(
  registry: Registry,
  view: View,
  records: readonly object[],
  given?: RowStore,
): Promise<RowVisibility[]> {
  const { table } = view;
  const visibilities = records.map((record) => visibilityFromMemory(view, record));
  const undecided = new Map<RowStore, number[]>();
  records.forEach((record, index) => {
    if (visibilities[index]) return;
    const store = given ?? storeOf(registry, table, record);
    if (store && keyOf(table.primary, record))
      getOrCreate(undecided, store, (): number[] => []).push(index);
  });
  for (const [store, indexes] of undecided) {
    const keys = indexes.map((index) => keyOf(table.primary, records[index])!);
    const answers = await askStore(registry, store, { table, columns: table.primary, keys }, [
      view.rows,
      ...view.questions,
    ]);
    answers.forEach((answer, position) => {
      if (answer)
        visibilities[indexes[position]] = view.visibility(
          answer[0] ? answer.slice(1).map(Number).join('') : undefined,
        );
    });
  }
  return visibilities.map(
    (visibility, index) => visibility ?? cautiousVisibility(view, records[index]),
  );
}
