import { afterEach, beforeEach, jest } from '@jest/globals';
import { Logger } from '@nestjs/common';
import { createGrant, Rbac, Resource } from 'nestjs-grant';
import type { Condition, GrantConfig, GrantError, PermissionResolver } from 'nestjs-grant';
import type { Relation } from 'typeorm';
import {
  Column,
  DeleteDateColumn,
  Entity,
  ManyToOne,
  OneToMany,
  PrimaryGeneratedColumn,
} from 'typeorm';

/** Fresh entity classes, so that each test can put its own rules on them. */
export function entities() {
  class Address {
    @Column('text', { nullable: true }) city: string | null;
    @Column('text', { nullable: true }) street: string | null;
  }

  @Entity()
  class Org {
    @PrimaryGeneratedColumn() id: number;
    @Column('text') name: string;
  }

  @Entity()
  class Folder {
    @PrimaryGeneratedColumn() id: number;
    @Column('text') slug: string;
    @Column('int', { nullable: true }) keeperId: number | null;
    @Column('text', { nullable: true }) status: string | null;
    @ManyToOne(() => Org) org: Relation<Org> | null;
    @OneToMany(() => Doc, (doc) => doc.folder) docs: Relation<Doc>[];
    @DeleteDateColumn({ type: 'timestamp' }) deletedAt: Date | null;
  }

  @Entity()
  class Doc {
    @PrimaryGeneratedColumn() id: number;
    @Column('int', { nullable: true }) ownerId: number | null;
    @Column('int', { nullable: true }) approverId: number | null;
    @Column('text', { nullable: true }) status: string | null;
    @Column('text', { nullable: true }) title: string | null;
    @Column('text', { nullable: true }) secret: string | null;
    @Column('int', { nullable: true }) folderId: number | null;
    @ManyToOne(() => Folder, (folder) => folder.docs) folder: Relation<Folder> | null;
    @OneToMany(() => Member, (member) => member.doc) members: Relation<Member>[];
    @Column(() => Address) address: Address;
  }

  @Entity()
  class Member {
    @PrimaryGeneratedColumn() id: number;
    @Column('int', { nullable: true }) userId: number | null;
    @ManyToOne(() => Doc, (doc) => doc.members) doc: Relation<Doc>;
  }

  return { Org, Folder, Doc, Member };
}

export type Entities = ReturnType<typeof entities>;
export type Values = Record<string, unknown>;

export interface Rules extends Omit<GrantConfig, 'entities'> {
  doc?: ClassDecorator[];
  folder?: ClassDecorator[];
}

/** Gives an actor the permissions that it lists. */
export const listed: PermissionResolver<{ permissions?: any[] }> = {
  resolve: (actor) => actor.permissions ?? [],
};

/** As `listed`, and keeps an actor below the ceiling that it lists. */
export const capped: PermissionResolver<{ permissions?: any[]; ceiling?: any[] }> = {
  ...listed,
  ceiling: (actor) => actor.ceiling,
};

/** Boots with these decorators on `Doc` and `Folder`, as if written above them in this order. */
export async function boot(given: Rules | ((entities: Entities) => Rules)) {
  const classes = entities();
  const { Doc, Folder } = classes;
  const {
    doc = [Resource()],
    folder = [],
    ...options
  } = typeof given === 'function' ? given(classes) : given;
  Reflect.decorate(doc, Doc);
  Reflect.decorate(folder, Folder);
  const grant = await createGrant({
    entities: Object.values(classes),
    permissionResolver: listed,
    ...options,
  });
  return {
    ...classes,
    grant,
    holding: (...permissions: unknown[]) => grant.for({ id: 1, permissions }),
    doc: (values: Values = {}) => Object.assign(new Doc(), { id: 1 }, values),
    folder: (values: Values = {}) =>
      Object.assign(new Folder(), { id: 1, deletedAt: null }, values),
  };
}

/** What boot complains of; nothing if it succeeds. Any error but `GRANT_CONFIG` is thrown. */
export async function problemsOf(rules: Parameters<typeof boot>[0]): Promise<readonly string[]> {
  try {
    await boot(rules);
    return [];
  } catch (error) {
    if ((error as GrantError).code !== 'GRANT_CONFIG') throw error;
    return (error as GrantError).problems;
  }
}

/** A role table that lets anyone read the rows of `scope`. */
export function readable(scope: Condition | string = true): ClassDecorator {
  return Rbac({ roles: { everyone: { actions: ['read'], scope } } });
}

/** The result of `work`, or the code of the error that it throws. */
export function outcomeOf<T>(work: () => T): T | string {
  try {
    return work();
  } catch (error) {
    return (error as GrantError).code ?? String(error);
  }
}

/** Keeps the warnings of the running test off the console, and in the list that it returns. */
export function captureWarnings(): string[] {
  const warnings: string[] = [];
  beforeEach(() => {
    warnings.length = 0;
    jest.spyOn(Logger.prototype, 'warn').mockImplementation((text) => void warnings.push(text));
  });
  afterEach(() => void jest.restoreAllMocks());
  return warnings;
}
