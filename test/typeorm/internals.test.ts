// TypeORM alone, with no rules: each test pins something that lib/typeorm relies on.
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import {
  Column,
  DataSource,
  DeleteDateColumn,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  MoreThan,
  OneToMany,
  PrimaryColumn,
  VirtualColumn,
  type Relation,
} from 'typeorm';
import {
  asBuilder,
  bindParameters,
  buildMetadataOffline,
  lazyKeys,
  patchable,
  runnerPrototypeOf,
  valuesOfSubject,
  wrap,
  type SelectBuilder,
} from '../../lib/typeorm/internals.js';

@Entity()
class Parent {
  @PrimaryColumn() id: number;
  @OneToMany(() => Child, (child) => child.parent) children: Child[];
  @ManyToMany(() => Child) @JoinTable({ name: 'link' }) friends: Promise<Child[]>;
  @VirtualColumn({ type: 'int', query: (alias) => `${alias}.id + 1` }) next: number;
}

@Entity()
class Child {
  @PrimaryColumn() id: number;
  @Column({ default: '' }) name: string;
  @ManyToOne(() => Parent, (parent) => parent.children, { nullable: false })
  parent: Relation<Parent>;
  @DeleteDateColumn() deletedAt: Date;
}

let dataSource: DataSource;
const children = () => dataSource.createQueryBuilder(Child, 'c');
const inside = (builder: any) => asBuilder<SelectBuilder>(builder);

beforeAll(async () => {
  const options = { type: 'sqljs', entities: [Parent, Child], synchronize: true } as const;
  dataSource = await new DataSource({ ...options, entities: [...options.entities] }).initialize();
  await dataSource.manager.insert(Parent, { id: 1 });
  await dataSource.manager.insert(Child, { id: 1, name: 'a', parent: { id: 1 } });
});
afterAll(() => dataSource.destroy());

type Call = { self: any; args: any[]; atOnce: boolean };

/** The calls that `work` makes to a method. `atOnce` ones came before it first waited. */
async function callsOf(host: any, name: string, work: () => unknown): Promise<Call[]> {
  const calls: Call[] = [];
  const own = Object.getOwnPropertyDescriptor(host, name);
  let atOnce = true;
  wrap(host, name, function (this: unknown, original: any, ...args: unknown[]) {
    calls.push({ self: this, args, atOnce });
    return original.apply(this, args);
  } as never);
  try {
    const result = work();
    atOnce = false;
    await result;
  } finally {
    if (own) Object.defineProperty(host, name, own);
    else delete host[name];
  }
  return calls;
}

it.each(
  Object.entries({
    builder:
      'getQueryAndParameters getSql getTableName createCteExpression createWhereExpression createWhereClausesExpression createReturningExpression createPropertyPath replacePropertyNamesForTheWholeQuery execute',
    select:
      'createSelectExpression createJoinExpression createGroupByExpression buildEscapedEntityColumnSelects mergeExpressionMap loadRawResults executeEntitiesAndRawResults lazyCount computeSelectedColumnExpressions getOne stream',
    insert:
      'getValueSets getInsertedColumns createInsertExpression createValuesExpression createColumnValueExpression execute',
    update: 'createOrderByExpression createLimitExpression execute',
    delete: 'execute',
    softDelete: 'execute',
    relation: 'add remove set addAndRemove',
    hydrator: 'transform transformRawResultsGroup transformColumns buildAlias',
    relationsLoader: 'load enableLazyLoad',
    idsLoader: 'load',
    pairLoader: 'load loadManyToManyRelationIdsAndGroup',
    persister: 'execute',
    storedLoader: 'load',
    executor:
      'recompute execute executeInsertOperations executeUpdateOperations executeRemoveOperations executeSoftRemoveOperations executeRecoverOperations',
    manager: 'transaction create merge',
    activeRecord: 'reload',
    dataSource: 'initialize synchronize dropDatabase runMigrations undoLastMigration',
    findOptions: 'getRelationJoinType',
    trees: 'buildChildrenEntityTree',
  }),
)('%s has the methods that are wrapped or called', (host, names) => {
  const target: any = patchable[host as keyof typeof patchable];
  expect(names.split(' ').filter((name) => typeof target[name] !== 'function')).toEqual([]);
});

it('a method that is missing is a boot error', () => {
  expect(() => wrap({} as { gone(): void }, 'gone', (original) => original)).toThrow(
    /has no Object\.gone\(\)/,
  );
});

it('builders, runners, managers and metadata name their data source', () => {
  const holders = [
    children(),
    dataSource.createQueryRunner(),
    dataSource.manager,
    dataSource.getMetadata(Child),
  ];
  expect(holders.map((holder) => (holder as any).dataSource === dataSource)).not.toContain(false);
});

describe('the text that markers are put into', () => {
  it('ends a WHERE clause with the test for soft deletion', () => {
    expect(inside(children().where('1=2')).createWhereExpression()).toBe(
      ' WHERE ( 1=2 ) AND ( c.deletedAt IS NULL )',
    );
  });

  it('joins by property paths, with the join’s own condition in brackets', () => {
    const joined = dataSource.createQueryBuilder(Parent, 'p').leftJoin('p.children', 'c');
    expect(inside(joined).createJoinExpression()).toMatch(
      / LEFT JOIN "child" "c" ON \S*c\S*\.\S*parent\S*=\S*p\S*\.\S*id\S* AND \(c\.deletedAt IS NULL\)$/,
    );
    expect(inside(children().leftJoin('c.parent', 'p')).createJoinExpression()).toBe(
      ' LEFT JOIN "parent" "p" ON p.id=c.parent.id',
    );
  });

  it('names a junction table as a join of its own', () => {
    const joined = dataSource.createQueryBuilder(Parent, 'p').leftJoin('p.friends', 'f');
    expect(inside(joined).createJoinExpression()).toContain(' JOIN "link" "p_f" ON ');
  });

  it('writes an alias’s subquery in place of its table', () => {
    const builder = children().select('1');
    builder.expressionMap.mainAlias!.subQuery = '/*here*/"child"';
    expect(inside(builder).createSelectExpression()).toBe('SELECT 1 FROM /*here*/"child" "c"');
  });

  it('gives a virtual column its quoted alias, in the select list and in conditions', () => {
    const builder = dataSource
      .createQueryBuilder(Parent, 'p')
      .setFindOptions({ where: { next: 2 } });
    expect(builder.getQuery().split('("p".id + 1)')).toHaveLength(3);
  });

  it('embeds a count operator’s subquery by getSql', async () => {
    const where = { children: MoreThan(0) as never };
    const [{ self }] = await callsOf(patchable.builder, 'getSql', () =>
      dataSource.manager.findBy(Parent, where),
    );
    expect(self.expressionMap).toMatchObject({
      subQuery: true,
      selects: [{ selection: 'COUNT(*)' }],
      wheres: [{ condition: 'child.parent = Parent.id' }],
    });
  });
});

describe('running a statement', () => {
  it.each(['getMany', 'getOne', 'getRawMany', 'getCount', 'getExists', 'execute'] as const)(
    '%s renders once, before it first waits',
    async (method) => {
      const calls = await callsOf(patchable.builder, 'getQueryAndParameters', () =>
        children()[method](),
      );
      expect(calls.map(({ atOnce }) => atOnce)).toEqual([true]);
    },
  );

  it('numbers the parameters that it makes up from parameterIndex', () => {
    const builder = children();
    inside(builder).parameterIndex = 40;
    expect(builder.where({ name: 'a' }).getParameters()).toEqual({ orm_param_40: 'a' });
  });

  it('hands the runner the very list of parameters that was rendered', async () => {
    const statement = bindParameters(dataSource, 'SELECT :text', { text: 'a' });
    const builder = Object.assign(children(), { getQueryAndParameters: () => statement });
    const [{ args }] = await callsOf(runnerPrototypeOf(dataSource), 'query', () =>
      builder.getRawMany(),
    );
    expect(statement).toEqual(['SELECT ?', ['a']]);
    expect(args[1]).toBe(statement[1]);
  });

  it('chooses a page at once, then loads it with a merged clone', async () => {
    const page = () => children().leftJoinAndSelect('c.parent', 'p').take(1).getMany();
    const loads = await callsOf(patchable.select, 'loadRawResults', page);
    expect(loads.map(({ atOnce }) => atOnce)).toEqual([true, false]);
    expect(loads[0].self.expressionMap.queryEntity).toBe(false);
    const merges = await callsOf(patchable.select, 'mergeExpressionMap', page);
    expect(merges.map(({ args }) => Object.keys(args[0]))).toEqual([
      ['extraAppendedAndWhereCondition'],
    ]);
  });

  it('builds entities from the very rows that it returns', async () => {
    let raw: unknown;
    const [{ args }] = await callsOf(patchable.hydrator, 'transform', async () => {
      ({ raw } = await children().getRawAndEntities());
    });
    expect(args[0]).toBe(raw);
  });

  it('skips a value that is undefined', async () => {
    const rows = [{ c_id: 1, c_name: undefined }];
    const builder = Object.assign(children(), { loadRawResults: () => Promise.resolve(rows) });
    expect(Object.keys((await builder.getMany())[0])).toEqual(['id']);
  });
});

describe('relations', () => {
  it.each([
    [Child, 'parent'],
    [Parent, 'children'],
    [Parent, 'friends'],
  ])('the loader of %p.%s renders before it first waits', async (entity, path) => {
    const relation = dataSource.getMetadata(entity).findRelationWithPropertyPath(path)!;
    const calls = await callsOf(patchable.select, 'loadRawResults', () =>
      dataSource.relationLoader.load(relation, { id: 1 }),
    );
    expect(calls.map(({ atOnce }) => atOnce)).toEqual([true]);
  });

  it('the query strategy loads through that loader, and lists its relations', async () => {
    const builder = children().setFindOptions({
      relations: { parent: true },
      relationLoadStrategy: 'query',
    });
    const [{ args }] = await callsOf(patchable.relationsLoader, 'load', () => builder.getMany());
    expect(inside(builder).relationMetadatas).toHaveLength(1);
    expect(inside(builder).relationMetadatas[0]).toBe(args[0]);
  });

  it('a lazy relation keeps its state under known keys', async () => {
    const parent = await dataSource.manager.findOneByOrFail(Parent, { id: 1 });
    const [data, has, promise] = lazyKeys(dataSource.getMetadata(Parent).lazyRelations[0]);
    const loading = parent.friends;
    expect(Object.keys(parent)).toContain(promise);
    await loading;
    expect(parent).toMatchObject({ [data]: [], [has]: true });
  });
});

it('a save’s values can be read without using them up', async () => {
  let values: object | undefined;
  const [{ self }] = await callsOf(patchable.executor, 'execute', () => {
    const { execute } = patchable.executor;
    patchable.executor.execute = function () {
      values = valuesOfSubject(this.allSubjects[0]);
      return execute.call(this);
    };
    return dataSource.manager.save(Child, { id: 1, name: 'b' });
  });
  expect([values, self.updateSubjects.length]).toEqual([{ name: 'b' }, 1]);
  expect(await children().getOne()).toMatchObject({ name: 'b' });
});

it('metadata can be built with no database', async () => {
  @Entity()
  class Offline {
    @PrimaryColumn() id: number;
    @Column('mediumtext') body: string;
  }
  const [metadata] = await buildMetadataOffline([Offline]);
  expect(metadata.columns.map(({ propertyPath }) => propertyPath)).toEqual(['id', 'body']);
});
