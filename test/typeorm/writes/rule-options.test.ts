import { afterAll, beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import {
  actor,
  authorizeIf,
  FieldGroup,
  FieldPolicy,
  hasFieldGroup,
  Rbac,
  Scope,
  type RoleRule,
} from 'nestjs-grant';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { boot, problemsOf } from '../../support/rules.js';

@Entity()
@Scope<Report>('own', { ownerId: actor('id') })
@Scope<Report>('own_draft', { status: 'draft' }, { inherits: ['own'] })
@Rbac<Report>({
  roles: {
    clerk: {
      actions: ['read', 'update'],
      scope: { status: 'draft' },
      after: { status: { in: ['draft', 'filed'] } },
      except: ['secret'],
    },
    author: { actions: ['read', 'update'], scope: 'own_draft', after: true },
  },
})
class Report {
  @PrimaryColumn() id: number;
  @Column() ownerId: number;
  @Column() status: string;
  @Column() secret: string;
}

const forbidden = { code: 'GRANT_FORBIDDEN' };
const stored = { id: 1, ownerId: 1, status: 'draft', secret: 's' };
let app: DataApp;
beforeAll(async () => void (app = await startDataApp([Report])));
beforeEach(() => app.system(() => app.repo(Report).save({ ...stored })));
afterAll(() => app.close());

const update = (role: string, values: Partial<Report>) =>
  app.as({ id: 1, roles: [role] }, () => app.repo(Report).update(1, values));
const row = () => app.system(() => app.repo(Report).findOneByOrFail({ id: 1 }));

describe('after in a role rule', () => {
  it('permits the transitions that it lists, and no other', async () => {
    await expect(update('clerk', { status: 'void' })).rejects.toMatchObject(forbidden);
    expect(await row()).toEqual(stored);
    await update('clerk', { status: 'filed' });
    expect((await row()).status).toBe('filed');
    expect((await update('clerk', { status: 'draft' })).affected).toBe(0);
  });

  it('leaves in force what the scope inherits', async () => {
    await expect(update('author', { ownerId: 2 })).rejects.toMatchObject(forbidden);
    await update('author', { status: 'void' });
    expect(await row()).toEqual({ ...stored, status: 'void' });
  });

  it('is described', () => {
    expect(app.grant.describe(Report).roles[0].after).toBe('status in ["draft", "filed"]');
  });
});

describe('except in a role rule', () => {
  it('hides the field, and keeps it from being changed', async () => {
    const found = await app.as({ roles: ['clerk'] }, () => app.repo(Report).find());
    expect(found).toEqual([{ id: 1, ownerId: 1, status: 'draft' }]);
    await expect(update('clerk', { secret: 'x' })).rejects.toThrow('secret');
    await update('clerk', { ownerId: 2 });
    expect(await row()).toEqual({ ...stored, ownerId: 2 });
  });

  it.each<[Partial<RoleRule>, string[], string[]]>([
    [{ fields: ['title', 'address'], except: ['address.street'] }, ['title', 'address.city'], []],
    [{ fieldGroup: 'some', except: ['ownerId'] }, ['status', 'title'], ['secret']],
    // The group is no longer held, so the field policy closes the status.
    [{ fieldGroup: 'some', except: ['secret'] }, ['title'], []],
  ])('takes from %j', async (rule, visible, masked) => {
    const { grant, Doc } = await boot({
      doc: [
        FieldGroup('some', ['status', 'title', 'secret'], { mask: ['secret'] }),
        FieldPolicy('status', [authorizeIf(hasFieldGroup('some'))]),
        Rbac({ roles: { everyone: { actions: 'read', ...rule } } }),
      ],
    });
    const fields = (await grant.for(null)).fields('read', Doc);
    expect(fields).toEqual({ visible: ['id', ...visible], masked });
  });
});

it.each<[RoleRule, string]>([
  [{ actions: 'read', after: true }, 'the rule covers no update'],
  [{ actions: 'update', after: { statsu: 'a' } }, 'Did you mean "status"?'],
  [{ actions: 'read', except: ['secrte'] }, 'Did you mean "secret"?'],
  [{ actions: 'read', except: undefined }, 'except is undefined'],
])('boot refuses %j', async (rule, message) => {
  const problems = await problemsOf({ doc: [Rbac({ roles: { a: rule } })] });
  expect(problems).toEqual([expect.stringContaining(message)]);
});
