import { describe, expect, it } from '@jest/globals';
import {
  authorizeIf,
  always,
  createGrant,
  field,
  forbidIf,
  hasRole,
  Policies,
  policy,
  Rbac,
  ScopeThrough,
} from 'nestjs-grant';
import { Column, Entity, ManyToMany, OneToOne, PrimaryColumn } from 'typeorm';
import { boot, captureWarnings, problemsOf, readable } from '../support/rules.js';
import { salted } from '../typeorm/odd-values.js';

const warnings = captureWarnings();

describe('a rule that would mean nothing', () => {
  it('is a column compared with itself inside a relation filter', async () => {
    const problems = await problemsOf({ doc: [readable({ folder: { status: field('status') } })] });
    expect(problems).toEqual([
      expect.stringMatching(/compared with itself.*field\('<relation>.status'\)/),
    ]);
    expect(
      await problemsOf({ doc: [readable({ folder: { status: field('folder.status') } })] }),
    ).toHaveLength(1);
    expect(await problemsOf({ doc: [readable({ status: field('folder.status') })] })).toEqual([]);
  });

  it.each([
    readable({ twin: { id: 1 } }),
    readable({ id: field('twin.id') }),
    readable({ peers: { some: true } }),
    ScopeThrough('twin'),
  ])('is one through a relation with no inverse side (%#)', async (rule) => {
    @Entity()
    @rule
    class Lonely {
      @PrimaryColumn('int') id: number;
      @OneToOne(() => Lonely) twin: Lonely;
      @ManyToMany(() => Lonely) peers: Lonely[];
    }
    await expect(createGrant({ entities: [Lonely] })).rejects.toThrow(/has no inverse side/);
  });

  it('is one on a salted column, of which boot warns', async () => {
    @Entity()
    @readable({ ssn: { ne: '1' } })
    class Person {
      @PrimaryColumn('int') id: number;
      @Column({ type: 'text', transformer: salted }) ssn: string;
    }
    const grant = await createGrant({ entities: [Person] });
    expect(warnings).toEqual([
      expect.stringMatching(/^Person, role "everyone": .*Person.ssn stores/),
    ]);
    expect((await grant.for({})).can('read', Person)).toBe(false);
  });
});

describe('a role inside a longer text', () => {
  const doc = [
    Rbac({
      roles: {
        authenticated: { actions: ['read'] },
        user: { actions: ['update'] },
        'once banned': { actions: ['delete'] },
      },
    }),
    Policies([policy({ on: 'read' }, [forbidIf(hasRole('banned')), authorizeIf(always())])]),
  ];

  it.each(
    [
      'user,banned',
      'user banned',
      '["user","banned"]',
      '{banned,user}',
      [['user ', ' banned']],
    ].map((roles) => [roles].flat()),
  )('grants nothing and forbids: %j', async (roles) => {
    const { grant, Doc } = await boot({ doc });
    const access = await grant.for({ roles });
    expect([access.can('read', Doc), access.can('update', Doc)]).toEqual([false, false]);
    expect(warnings.join()).toMatch(/"banned" inside a longer text.*roleGetter/);
  });

  it('is not one that is part of a name', async () => {
    const { grant, Doc } = await boot({ doc });
    const access = await grant.for({ roles: ['user', 'unbanned', 'once banned', 'a,b'] });
    expect(['read', 'update', 'delete'].filter((action) => !access.can(action, Doc))).toEqual([]);
    expect(warnings).toEqual([]);
  });
});
