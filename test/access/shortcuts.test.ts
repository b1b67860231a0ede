import { describe, expect, it } from '@jest/globals';
import { Exclude, Expose, Transform } from 'class-transformer';
import { actor, CanPerform, createGrant, FieldGroup, Rbac, Resource } from 'nestjs-grant';
import { Column, Entity, PrimaryColumn } from 'typeorm';

@Resource({ computed: ['double'] })
@FieldGroup('public', ['ownerId', 'phone', 'note'], { mask: ['phone'] })
@Rbac({
  roles: {
    authenticated: [
      { actions: ['read'], scope: { ownerId: { lt: 3 } }, fieldGroup: 'public' },
      { actions: ['read', 'update'], scope: { ownerId: actor('id') } },
    ],
  },
})
class Base {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
  @Column() phone: string;
  @Column() pay: number;
  @Column() note: string;
  @CanPerform('update') canUpdate?: boolean;

  get double() {
    return this.pay * 2;
  }
}

@Entity()
class Plain extends Base {}

@Entity()
class Excluding extends Base {
  @Exclude() declare note: string;
}

@Entity()
class Renaming extends Base {
  @Expose({ name: 'remark' }) declare note: string;
}

@Entity()
class Transforming extends Base {
  @Transform(({ value }) => value?.toUpperCase()) declare note: string;
}

const entities = [Plain, Excluding, Renaming, Transforming];
const rowsOf = (type: typeof Base) =>
  [1, 2, 3].map((id) =>
    Object.assign(new type(), { id, ownerId: id, phone: '555', pay: 10, note: 'hi' }),
  );

describe('a list of like rows', () => {
  it.each([
    [Plain, { note: 'hi' }],
    [Excluding, {}],
    [Renaming, { remark: 'hi' }],
    [Transforming, { note: 'HI' }],
  ])('of %p is serialized as its rows would be one by one', async (type, note) => {
    const access = await (await createGrant({ entities })).for({ id: 1 });
    const rows = rowsOf(type);
    const list = await access.serialize(rows);
    expect(list).toEqual([
      { id: 1, ownerId: 1, phone: '555', pay: 10, canUpdate: true, ...note },
      { id: 2, ownerId: 2, phone: '***', canUpdate: false, ...note },
      { id: 3 },
    ]);
    expect(list).toEqual(await Promise.all(rows.map((row) => access.serialize(row))));
    expect(rows).toEqual(rowsOf(type));
  });

  it('is still searched when only a later row holds another entity', async () => {
    const access = await (await createGrant({ entities })).for({ id: 1 });
    const [own, other, hidden] = rowsOf(Plain);
    const list = (await access.serialize([own, Object.assign(other, { note: hidden })])) as any[];
    expect([list[0].note, list[1].note]).toEqual(['hi', { id: 3 }]);
  });
});

describe('sets of permissions that look alike', () => {
  it('are never taken for one another, and a change shows at once', async () => {
    const permissions = [1, 2, 3, 4, 5, 6, 7].map((id) => `plain:${id}:delete:`);
    const grant = await createGrant({
      entities,
      permissionResolver: { resolve: () => permissions },
    });
    const canDelete = async (id: number) =>
      (await grant.for({ id: 1 })).can('delete', Object.assign(new Plain(), { id }));
    for (const position of permissions.keys()) {
      expect([await canDelete(position + 1), await canDelete(9)]).toEqual([true, false]);
      permissions[position] = 'plain:9:delete:';
      expect([await canDelete(position + 1), await canDelete(9)]).toEqual([false, true]);
      permissions[position] = `plain:${position + 1}:delete:`;
    }
  });
});
