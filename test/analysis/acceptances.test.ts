import { describe, expect, it } from '@jest/globals';
import {
  AcceptFinding,
  actor,
  always,
  authorizeIf,
  changing,
  FieldGroup,
  forbidIf,
  Policies,
  policy,
  Rbac,
  type RoleTable,
} from 'nestjs-grant';
import {
  Column,
  Entity,
  Index,
  ManyToOne,
  PrimaryGeneratedColumn,
  UpdateDateColumn,
} from 'typeorm';
import { lintReport } from '../../lib/analysis/report.js';
import { exitCodeOf } from '../../lib/cli/commands/lint.js';
import { analysisOf } from './fixtures.js';

async function analysis(onUser: ClassDecorator[], onCountry: ClassDecorator[] = []) {
  @Entity()
  class Country {
    @PrimaryGeneratedColumn() id: number;
  }
  @Entity()
  @FieldGroup('masked', '*', { mask: ['pay'] })
  class User {
    @PrimaryGeneratedColumn() id: number;
    @Index() @Column() teamId: number;
    @Column() pay: number;
    @UpdateDateColumn() updatedAt: Date;
    @ManyToOne(() => Country) home: Country;
    @ManyToOne(() => Country) work: Country;
  }
  for (const decorate of onUser) decorate(User);
  for (const decorate of onCountry) decorate(Country);
  return (await analysisOf({ entities: [User] })).analysis;
}

describe('@AcceptFinding', () => {
  const readable = Rbac({ roles: { everyone: { actions: ['read'] } } });
  const lookup = { kind: 'unprotected-relation', reason: 'A lookup table.' } as const;

  it('on a lookup table accepts every relation to it, and leaves it without rules', async () => {
    expect((await analysis([readable])).lint()).toHaveLength(2);
    const accepted = await analysis([readable], [AcceptFinding(lookup)]);
    expect(accepted.lint({ warnings: true })).toEqual([]);
    const findings = accepted.lint({ warnings: true, accepted: true });
    expect(exitCodeOf(findings, true)).toBe(0);
    expect(lintReport(findings).split('\n')).toEqual([
      'accepted: user, home: A lookup table. [unprotected-relation]',
      'accepted: user, work: A lookup table. [unprotected-relation]',
      '',
      'No findings, and 2 accepted.',
    ]);
  });

  it('accepts only what it names, and warns if that is nothing', async () => {
    const narrow = await analysis([
      readable,
      AcceptFinding({ ...lookup, relation: 'home' }),
      AcceptFinding({ kind: 'redundant-rule', reason: 'Once it was.' }),
    ]);
    expect(narrow.lint({ warnings: true })).toMatchObject([
      { kind: 'unprotected-relation', relation: 'work', severity: 'error' },
      { kind: 'unused-acceptance', resource: 'user', severity: 'warning' },
    ]);
    expect(narrow.lint()).toHaveLength(1);
  });

  it.each([
    [{ ...lookup, reason: ' ' }, 'it needs a reason'],
    [{ ...lookup, kind: 'unprotected-relations' }, 'Did you mean "unprotected-relation"?'],
    [{ ...lookup, relaton: 'home' }, 'Did you mean "relation"?'],
    ['unprotected-relation', 'expected an object'],
  ])('refuses %j', async (acceptance, message) => {
    const faulty = await analysis([readable], [AcceptFinding(acceptance as any)]);
    expect(() => faulty.lint()).toThrow(message);
  });
});

describe('unreadable-field', () => {
  async function found(roles: RoleTable['roles'], ...more: ClassDecorator[]) {
    const findings = (await analysis([Rbac({ roles }), ...more])).lint({ warnings: true });
    return findings
      .filter(({ kind }) => kind === 'unreadable-field')
      .map(({ severity, role, action, field }) => `${severity} ${role} ${action} ${field}`);
  }
  const read = { actions: ['read'], fields: ['teamId', 'home', 'work'] };
  const own = { teamId: actor('teamId') };

  it('names a hidden or masked field that a role may set', async () => {
    expect(await found({ clerk: [read, { actions: ['create', 'update', 'delete'] }] })).toEqual([
      'warning clerk create pay',
      'warning clerk update pay',
    ]);
    expect(
      await found({
        clerk: [{ actions: ['read'], fieldGroup: 'masked' }, { actions: ['update'] }],
      }),
    ).toEqual(['warning clerk update pay']);
  });

  it('goes row by row', async () => {
    const reads = [read, { actions: ['read'], scope: own }];
    expect(await found({ clerk: [...reads, { actions: ['update'], scope: own }] })).toEqual([]);
    expect(await found({ clerk: [...reads, { actions: ['update'] }] })).toHaveLength(1);
  });

  it('is reported once where every role inherits it', async () => {
    const roles = {
      authenticated: [read, { actions: ['update'] }],
      clerk: { actions: ['delete'] },
    };
    expect(await found(roles)).toEqual(['warning authenticated update pay']);
  });

  it('spares closed fields, pinned values, a form, and a policy against the change', async () => {
    expect(await found({ clerk: { ...read, actions: ['read', 'update'] } })).toEqual([]);
    const pinned = { ...read, actions: ['create'], scope: { pay: 0 } };
    expect(await found({ clerk: [read, pinned] })).toEqual([]);
    expect(await found({ everyone: { actions: ['create'] } })).toEqual([]);
    const ban = Policies([
      policy({ on: 'update' }, [forbidIf(changing('pay')), authorizeIf(always())]),
    ]);
    expect(await found({ clerk: [read, { actions: ['update'] }] }, ban)).toEqual([]);
  });

  it('can be accepted for one field', async () => {
    const accept = AcceptFinding({ kind: 'unreadable-field', field: 'pay', reason: 'Write only.' });
    const roles = { clerk: [{ ...read, fields: ['home', 'work'] }, { actions: ['update'] }] };
    expect(await found(roles, accept)).toEqual(['warning clerk update teamId']);
  });
});
