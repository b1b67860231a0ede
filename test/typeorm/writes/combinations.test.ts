import { describe, expect, it } from '@jest/globals';
import {
  actor,
  authorizeIf,
  FieldGroup,
  Policies,
  policy,
  Rbac,
  Scope,
  type Check,
} from 'nestjs-grant';
import { Column, Entity, ManyToOne, OneToMany, PrimaryColumn, type Relation } from 'typeorm';
import { forbidden, useApp } from './support.js';

@Entity()
@Scope<Folder>('mine', { ownerId: actor('id') })
@FieldGroup<Folder>('masked', '*', { mask: ['code'] })
@FieldGroup<Folder>('handover', ['ownerId'])
@Rbac<Folder>({
  roles: {
    owner: { actions: ['*'], scope: 'mine' },
    proofreader: { actions: ['read', 'update'], fields: ['title'] },
    copier: { actions: ['read', 'create'], fieldGroup: 'masked' },
  },
})
class Folder {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
  @Column({ default: '' }) title: string;
  @Column({ type: 'varchar', nullable: true }) code: string | null;
  @OneToMany(() => Sheet, (sheet) => sheet.folder, { cascade: true }) sheets: Sheet[];
}

@Entity()
@Rbac<Sheet>({ roles: { authenticated: { actions: ['*'], scope: { authorId: actor('id') } } } })
class Sheet {
  @PrimaryColumn() id: number;
  @Column() authorId: number;
  @ManyToOne(() => Folder, (folder) => folder.sheets, { orphanedRowAction: 'delete' })
  folder: Relation<Folder>;
}

const belowThree: Check<Memo> = {
  describe: () => 'id below three',
  check: (memos) => memos.filter(({ id }) => id < 3),
};

@Entity()
@Policies<Memo>([policy({ on: 'read', accessType: 'runtime' }, [authorizeIf(belowThree)])])
@Rbac<Memo>({
  roles: { authenticated: [{ actions: ['read'] }, { actions: ['delete'], scope: { id: 1 } }] },
})
class Memo {
  @PrimaryColumn() id: number;
}

const app = useApp(
  [Folder, Sheet, Memo],
  async () => {
    await app.repo(Folder).insert({ id: 1, ownerId: 1, code: 'secret' });
    await app.repo(Sheet).insert({ id: 1, authorId: 2, folder: { id: 1 } });
    await app.repo(Memo).insert([{ id: 1 }, { id: 2 }, { id: 3 }]);
  },
  { permissionResolver: { resolve: (user: any) => user.permissions ?? [] } },
);
const folders = () => app.repo(Folder);
const stored = (id: number) => app.system(() => folders().findOneByOrFail({ id }));

describe.each([
  ['a share of her own row', { id: 1, roles: ['owner'], permissions: ['folder:1:*:'] }],
  ['a grant on other fields of every row', { id: 1, roles: ['owner', 'proofreader'] }],
])('an owner who also has %s', (_name, owner) => {
  it.each<[string, (values: Partial<Folder>) => Promise<unknown>]>([
    ['update', (values) => folders().update(1, values)],
    ['save', (values) => folders().save({ id: 1, ...values })],
  ])('cannot give the row away by %s', async (_call, write) => {
    const before = await app.dump();
    await expect(app.as(owner, () => write({ ownerId: 2 }))).rejects.toMatchObject(forbidden);
    expect(await app.dump()).toEqual(before);
    await app.as(owner, () => write({ ownerId: 1, title: 'changed' }));
    expect(await stored(1)).toMatchObject({ ownerId: 1, title: 'changed' });
  });
});

it('a share whose group opens the owner column can hand the row over', async () => {
  const owner = { id: 1, roles: ['owner'], permissions: ['folder:1:update::handover'] };
  await app.as(owner, () => folders().update(1, { ownerId: 2 }));
  expect(await stored(1)).toMatchObject({ ownerId: 2 });
});

it.each<[string, (copy: Folder) => Promise<unknown>]>([
  ['save', (copy) => folders().save(copy)],
  ['save of create', (copy) => folders().save(folders().create(copy))],
  ['insert', (copy) => folders().insert(copy)],
])('%s of a masked row’s copy stores no mask', async (_name, duplicate) => {
  await app.as({ id: 2, roles: ['copier'] }, async () => {
    const folder = await folders().findOneByOrFail({ id: 1 });
    await duplicate({ ...folder, id: 2 });
    await duplicate({ ...folder, id: 3, code: 'new' });
  });
  expect([(await stored(1)).code, (await stored(2)).code, (await stored(3)).code]).toEqual([
    'secret',
    null,
    'new',
  ]);
});

it('adding to a list whose rows were all hidden keeps them, even if the system saves', async () => {
  const folder = await app.as({ id: 1, roles: ['owner'] }, () =>
    folders().findOneOrFail({ where: { id: 1 }, relations: { sheets: true } }),
  );
  expect(folder.sheets).toEqual([]);
  folder.sheets = [...folder.sheets, app.repo(Sheet).create({ id: 2, authorId: 1 })];
  await app.system(() => folders().save(folder));
  expect(await app.system(() => app.repo(Sheet).countBy({ folder: { id: 1 } }))).toBe(2);
});

it('a row that a runtime check makes readable gets a 403, and a hidden one a miss', async () => {
  const remove = (id: number) => app.as({ id: 1 }, () => app.repo(Memo).delete(id));
  await expect(remove(2)).rejects.toMatchObject(forbidden);
  expect(await remove(3)).toMatchObject({ affected: 0 });
  expect(await remove(1)).toMatchObject({ affected: 1 });
  expect(await app.system(() => app.repo(Memo).count())).toBe(2);
});
