import type { Column, Relation, Table } from '../../condition/schema.js';
import { getOrCreate } from '../../support/objects.js';
import { YES, type Literal } from '../sat/circuit.js';
import { familyOf, type Family } from './domains.js';
import { Items } from './items.js';
import type { Problem } from './problem.js';
import type { Scalar } from './scalars.js';

/** What a query or a view computes has no constraint behind it, whatever its declaration says. */
export function mayBeNull({ nullable, managed, table }: Column): boolean {
  return nullable || managed === 'derived' || table.primary.length === 0;
}

/** One column of one row. */
export class Cell {
  /** It is not NULL. */
  readonly present: Literal;
  readonly scalars = new Map<Family, Scalar>();
  /** By the family of its items, if it is a list. */
  readonly lists = new Map<Family, Items>();

  /** `versions` is the column in each of the schemas that are compared. */
  constructor(
    private readonly problem: Problem,
    private readonly versions: readonly Column[],
  ) {
    this.present = versions.some(mayBeNull) ? problem.circuit.variable() : YES;
  }

  items({ list }: Column): Items {
    const { item } = list!;
    return getOrCreate(this.lists, familyOf(item.type)!, () => new Items(this.problem, item));
  }

  scalar(column: Column): Scalar {
    const family = familyOf(column.type)!;
    return getOrCreate(this.scalars, family, () => {
      const { circuit, scalars } = this.problem;
      const scalar = scalars.create(family);
      if (this.versions.every(({ type }) => type === 'enum')) {
        circuit.require([
          scalars.among(
            scalar,
            this.versions.flatMap((one) => one.enumValues!),
          ),
        ]);
      } else if (this.versions.every(({ type }) => type === 'integer')) {
        circuit.require([scalars.isWhole(scalar)]);
      } else scalar.fractional = family === 'decimal';
      return scalar;
    });
  }
}

/** The rows behind a to-many relation: one for each distinct filter, which is always enough. */
interface Children {
  readonly relation: Relation;
  readonly rows: Row[];
  readonly filters: Map<Literal, { readonly atom: Literal; test(row: Row): Literal }>;
}

/** A row that the solver makes up, with as much of its relations as the conditions ask about. */
export class Row {
  readonly id: number;
  /** It exists and is not soft-deleted. */
  readonly live: Literal;
  readonly cells = new Map<string, Cell>();
  readonly related = new Map<string, { readonly relation: Relation; readonly row: Row }>();
  readonly children = new Map<string, Children>();

  /** `tables` is its table in each of the schemas that are compared. */
  constructor(
    private readonly problem: Problem,
    readonly tables: readonly Table[],
    readonly parent?: Row,
  ) {
    this.id = problem.circuit.variable();
    this.live = parent ? this.id : YES;
  }

  cell(column: Column): Cell {
    return getOrCreate(this.cells, column.path, () => {
      const versions = this.tables.flatMap((table) => table.columns.get(column.path) ?? []);
      const cell = new Cell(this.problem, [column, ...versions]);
      const { circuit, scalars } = this.problem;
      const { deleteDate, inheritance } = this.tables[0];
      if (this.parent && this.tables.every((table) => table.deleteDate) && isAt(deleteDate, column))
        circuit.require([-this.live, -cell.present]);
      if (inheritance && isAt(inheritance.column, column)) {
        this.problem.wish('storable', scalars.among(cell.scalar(column), [inheritance.value]));
      }
      return cell;
    });
  }

  follow(relation: Relation): Row {
    return getOrCreate(this.related, relation.path, () => {
      const { circuit } = this.problem;
      const row = this.beyond(relation);
      const keys = relation.keys.map(({ own, referenced }) => {
        row.cells.set(referenced.path, this.cell(own));
        return this.cell(own).present;
      });
      for (const present of keys) circuit.require([-row.live, present]);
      // Without a constraint a key can dangle, so no proof relies on this. No example can show it.
      if (keys.length > 0 && !relation.target.deleteDate) {
        this.problem.wish('storable', circuit.or([row.live, -circuit.and(keys)]));
      }
      return { relation, row };
    }).row;
  }

  /** Whether some row behind a to-many relation passes the test. */
  some(relation: Relation, test: (row: Row) => Literal): Literal {
    const { circuit } = this.problem;
    const { rows, filters } = getOrCreate(this.children, relation.path, () => {
      const children: Children = { relation, rows: [this.beyond(relation)], filters: new Map() };
      this.problem.later(() => {
        for (const filter of children.filters.values()) {
          const passes = children.rows.map((row) => circuit.and([row.live, filter.test(row)]));
          circuit.equate(filter.atom, circuit.or(passes));
        }
      });
      return children;
    });
    // Filters that come to the same on the first row are the same filter.
    return getOrCreate(filters, test(rows[0]), () => {
      if (filters.size > 0) rows.push(this.beyond(relation));
      return { atom: circuit.variable(), test };
    }).atom;
  }

  private beyond({ path, target }: Relation): Row {
    const targets = this.tables.flatMap((table) => table.relations.get(path)?.target ?? []);
    return new Row(this.problem, [...new Set([target, ...targets])], this);
  }
}

function isAt(column: Column | undefined, { path }: Column): boolean {
  return column?.path === path;
}
