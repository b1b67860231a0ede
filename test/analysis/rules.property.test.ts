import { describe, expect, it } from '@jest/globals';
import * as fc from 'fast-check';
import {
  actor,
  authorizeIf,
  createGrant,
  FieldGroup,
  forbidIf,
  hasRole,
  permitted,
  Policies,
  policy,
  Rbac,
  Scope,
  type Grant,
} from 'nestjs-grant';
import { analyze } from 'nestjs-grant/analysis';
import { Column, Entity, ManyToOne, PrimaryGeneratedColumn } from 'typeorm';
import { combinations, make, permissionResolver, runs } from './fixtures.js';

const one = fc.constantFrom;
const SCOPES = ['always', 'own', 'draft', 'open', 'own_draft'];
const GROUPS = ['basic', 'masked', 'full'];
const ROLES = ['a', 'b'];
const FIELDS = ['id', 'ownerId', 'status', 'pay'];

function entity(roles: object, policies: readonly any[] = []) {
  @Entity()
  @Scope('own', { ownerId: actor('id') })
  @Scope('draft', { status: 'draft' })
  @Scope('open', { status: { ne: 'closed' } })
  @Scope('own_draft', { status: 'draft' }, { inherits: ['own'] })
  @FieldGroup('basic', ['status'])
  @FieldGroup('masked', ['status', 'pay'], { mask: ['pay'] })
  @FieldGroup('full', '*')
  @Rbac({ roles: roles as any })
  @Policies(policies)
  class Doc {
    @PrimaryGeneratedColumn() id: number;
    @Column() ownerId: number;
    @Column({ type: 'simple-enum', enum: ['draft', 'live', 'closed'], nullable: true })
    status: string | null;
    @Column() pay: number;
  }
  return Doc;
}

const ROWS = combinations({
  id: [1, 2, 3],
  ownerId: [1, 2, 3],
  status: [null, 'draft', 'live', 'closed'],
  pay: [0],
});

const policies = one(
  [],
  [],
  [policy({ on: '*' }, [forbidIf({ status: 'closed' }), authorizeIf(true)])],
  [policy({ on: 'read' }, [authorizeIf(hasRole('b')), authorizeIf({ status: 'live' })])],
);

const rule = fc.record(
  {
    actions: fc.subarray(['read', 'delete'], { minLength: 1 }),
    scope: one(...SCOPES),
    fieldGroup: one(...GROUPS),
    except: one(['pay'], ['status']),
  },
  { requiredKeys: ['actions', 'scope'] },
);
const rules = fc.array(
  rule.map((one) => ({ ...one })),
  { maxLength: 3 },
);
const table = fc.tuple(rules, rules).map(([a, b]) => ({ a, b }));

const allow = fc
  .tuple(
    one('doc', 'doc', '*'),
    one('*', '*', '1', '2'),
    one('read', 'delete', 'read*'),
    one(...SCOPES),
    one('', '', ...GROUPS),
  )
  .map((parts) => parts.join(':').replace(/:$/, ''));
const permissions = fc.array(
  fc.oneof(
    allow,
    allow,
    allow,
    allow.map((text) => `!${text}`),
  ),
  { maxLength: 5 },
);

const ceilings = fc.option(permissions, { nil: undefined, freq: 3 });

/** For the row, then each field: 0 if withheld, 1 if masked, 2 if given. */
async function levels(grant: Grant, type: any, who: any, action: string, rows: object[]) {
  const access = await grant.for(who);
  return rows.map((row) => {
    const record = make(type, { ...row });
    const { visible, masked } = access.fields(action, record);
    const fields = FIELDS.map((name) =>
      visible.includes(name) ? 2 : Number(masked.includes(name)),
    );
    return [access.can(action, record) ? 2 : 0, ...(action === 'read' ? fields : [])];
  });
}

const exceeds = (more: number[][], less: number[][], column?: number) =>
  more.some((row, at) =>
    row.some((level, index) => (column ?? index) === index && level > less[at][index]),
  );

describe('against brute force', () => {
  it('covers says true exactly when no grantee gets more than the holder', async () => {
    await fc.assert(
      fc.asyncProperty(
        policies,
        permissions,
        ceilings,
        allow,
        async (declared, held, ceiling, wanted) => {
          const Doc = entity({}, declared);
          const grant = await createGrant({ entities: [Doc], permissionResolver });
          const holder = { id: 1, permissions: held, ceiling };
          let leaks = false;
          for (const action of ['read', 'delete']) {
            const mine = await levels(grant, Doc, holder, action, ROWS);
            for (const grantee of combinations({
              id: [1, 2],
              roles: [[], ['b']],
              permissions: [[wanted]],
            })) {
              leaks ||= exceeds(await levels(grant, Doc, grantee, action, ROWS), mine);
            }
          }
          const { holds, counterexample } = (await analyze(grant)).covers(
            await grant.for(holder),
            wanted,
          );
          expect(holds).toBe(!leaks);
          if (!counterexample) return;
          const { action, record } = counterexample;
          const theirs = await levels(
            grant,
            Doc,
            { ...counterexample.actor, permissions: [wanted] },
            action,
            [record],
          );
          expect(exceeds(theirs, await levels(grant, Doc, holder, action, [record]))).toBe(true);
        },
      ),
      runs(60),
    );
  });

  it('diff reports exactly the rows and fields that changed for each role', async () => {
    await fc.assert(
      fc.asyncProperty(
        table,
        table,
        policies,
        policies,
        async (oldRoles, newRoles, oldPolicies, newPolicies) => {
          const [Old, New] = [entity(oldRoles, oldPolicies), entity(newRoles, newPolicies)];
          const [old, next] = [
            await createGrant({ entities: [Old] }),
            await createGrant({ entities: [New] }),
          ];
          const differences = (await analyze(old)).diff(next);
          expect(differences.filter(({ certain }) => !certain)).toEqual([]);
          for (const { role, action } of combinations({
            role: ROLES,
            action: ['read', 'delete'],
          })) {
            const who = { id: 1, roles: [role] };
            const [was, is] = [
              await levels(old, Old, who, action, ROWS),
              await levels(next, New, who, action, ROWS),
            ];
            for (const [column, field] of [
              undefined,
              ...(action === 'read' ? FIELDS : []),
            ].entries()) {
              const said = (change: string) =>
                differences.some(
                  (one) =>
                    one.role === role &&
                    one.action === action &&
                    one.field === field &&
                    one.change === change,
                );
              expect([said('widened'), said('narrowed')]).toEqual([
                exceeds(is, was, column),
                exceeds(was, is, column),
              ]);
            }
          }
        },
      ),
      runs(15),
    );
  });

  it('diff reports exactly the roles whose rows changed through permitted()', async () => {
    const following = fc
      .tuple(one('read', 'delete'), fc.boolean())
      .map(([action, is]) =>
        is ? { doc: permitted(action) } : { doc: { NOT: permitted(action) } },
      );
    const version = fc.tuple(table, policies, following);
    const start = async ([roles, declared, scope]: [object, any[], any]) => {
      const Doc = entity(roles, declared);
      @Entity()
      @Rbac({ roles: { authenticated: { actions: ['read'], scope } } })
      class Note {
        @PrimaryGeneratedColumn() id: number;
        @ManyToOne(() => Doc) doc: object;
      }
      const grant = await createGrant({ entities: [Doc, Note] });
      const notes = ROWS.map((row) => ({ id: 1, doc: make(Doc, row) }));
      const reach = async (role: string) =>
        (await levels(grant, Note, { id: 1, roles: [role] }, 'read', notes)).map(([row]) => [row]);
      return { grant, reach };
    };
    await fc.assert(
      fc.asyncProperty(version, version, async (before, after) => {
        const [old, next] = await Promise.all(
          [before, after].map(start as never) as ReturnType<typeof start>[],
        );
        const differences = (await analyze(old.grant))
          .diff(next.grant)
          .filter(({ resource, field }) => resource === 'note' && !field);
        for (const role of ROLES) {
          const [was, is] = [await old.reach(role), await next.reach(role)];
          // A role that no rule names is just any actor.
          const listed = differences.some((one) => one.role === role) ? role : 'authenticated';
          const said = (change: string) =>
            differences.some((one) => one.role === listed && one.change === change && one.certain);
          expect([said('widened'), said('narrowed')]).toEqual([exceeds(is, was), exceeds(was, is)]);
        }
      }),
      runs(15),
    );
  });

  it('lint reports exactly the roles with a spare rule or a blind write', async () => {
    await fc.assert(
      fc.asyncProperty(rules, async (a) => {
        const reach = async (list: object[]) => {
          const Doc = entity({ a: list });
          const grant = await createGrant({ entities: [Doc] });
          const of = (action: string) => levels(grant, Doc, { id: 1, roles: ['a'] }, action, ROWS);
          return { grant, read: await of('read'), remove: await of('delete') };
        };
        const { grant, read, remove } = await reach(a);
        let hasSpare = false;
        for (const index of a.keys()) {
          const rest = await reach(a.toSpliced(index, 1));
          hasSpare ||= !exceeds(read, rest.read) && !exceeds(remove, rest.remove);
        }
        const kinds = (await analyze(grant)).lint().map(({ kind }) => kind);
        expect(kinds.includes('redundant-rule')).toBe(hasSpare);
        expect(kinds.includes('write-without-read')).toBe(exceeds(remove, read, 0));
      }),
      runs(15),
    );
  });
});
