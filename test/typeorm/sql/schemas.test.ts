import { randomBytes } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, it, jest } from '@jest/globals';
import { Logger } from '@nestjs/common';
import { actor, Rbac } from 'nestjs-grant';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { startDataApp, type DataApp } from '../../support/app.js';
import { dialect } from '../../support/database.js';

// On MySQL, a schema is a database, which the whole server shares.
const [hr, other] = ['hr', 'other'].map((name) => `${name}_${randomBytes(4).toString('hex')}`);
const ownRows = Rbac({
  roles: { authenticated: { actions: ['*'], scope: { owner: actor('id') } } },
});

class Owned {
  @PrimaryColumn() id: number;
  @Column() owner: number;
}
@Entity(`${hr}.slip`)
@ownRows
class Slip extends Owned {}

@Entity({ name: 'post', schema: hr, database: dialect === 'mysql' ? hr : undefined })
@ownRows
class HrPost extends Owned {}

@Entity('post')
class OpenPost extends Owned {}

@Entity('note')
@ownRows
class Note extends Owned {}

(dialect === 'sqlite' ? describe.skip : describe)(
  'names resolve as the database resolves them',
  () => {
    let app: DataApp;
    let home: string;
    const ids = (rows: { id: number }[]) => rows.map(({ id }) => id).sort();
    const as = <T>(work: () => T) => app.as({ id: 1 }, work);
    const read = async (table: string, runner = app.dataSource.manager) => {
      const raw = ids(await as(() => runner.query(`SELECT id FROM ${table}`)));
      const built = runner
        .createQueryBuilder()
        .select('t.id', 'id')
        .from(`(SELECT id FROM ${table})`, 't');
      expect(ids(await as(() => built.getRawMany()))).toEqual(raw);
      return raw;
    };

    beforeAll(async () => {
      jest.spyOn(Logger.prototype, 'warn').mockImplementation(() => {});
      // The boot's own test queries must not need the tables.
      app = await startDataApp([Slip, HrPost, OpenPost, Note], {}, { synchronize: false });
      home = dialect === 'postgres' ? 'public' : app.dataSource.driver.database!;
      await app.system(async () => {
        for (const name of [hr, other]) await app.dataSource.query(`CREATE SCHEMA ${name}`);
        const cased = app.dataSource.driver.escape('Note');
        for (const table of [
          `${hr}.slip`,
          `${hr}.post`,
          'post',
          'note',
          'slip',
          cased,
          `${other}.note`,
          `${other}.slip`,
        ]) {
          await app.dataSource.query(`CREATE TABLE ${table} (id int PRIMARY KEY, owner int)`);
          await app.dataSource.query(`INSERT INTO ${table} VALUES (1, 1), (2, 2)`);
        }
      });
    });
    afterAll(async () => {
      for (const name of dialect === 'mysql' ? [hr, other] : [])
        await app.dataSource.query(`DROP SCHEMA ${name}`);
      await app.close();
    });

    it('an entity whose name holds its schema is like any other', async () => {
      expect(await read(`${hr}.slip`)).toEqual([1]);
      expect(ids(await as(() => app.repo(Slip).find()))).toEqual([1]);
      expect(await as(() => app.repo(Slip).update({ owner: 2 }, { owner: 1 }))).toMatchObject({
        affected: 0,
      });
      expect(await as(() => app.repo(Slip).update(1, { owner: 1 }))).toMatchObject({ affected: 1 });
      await expect(as(() => app.dataSource.query(`DELETE FROM ${hr}.slip`))).rejects.toMatchObject({
        code: 'GRANT_FORBIDDEN',
      });
      expect(await app.system(() => app.repo(Slip).count())).toBe(2);
    });

    it('a table of the same name in another schema has its own rules, or none', async () => {
      expect(await read(`${hr}.post`)).toEqual([1]);
      for (const table of [
        'post',
        `${home}.post`,
        'slip',
        `${other}.slip`,
        app.dataSource.driver.escape('Note'),
      ])
        expect([table, await read(table)]).toEqual([table, [1, 2]]);
      const builder = app.dataSource
        .createQueryBuilder()
        .select('p.id', 'id')
        .from(`${home}.post`, 'p');
      expect(ids(await as(() => builder.getRawMany()))).toEqual([1, 2]);
    });

    it('and needs no caller', async () => {
      await app.repo(OpenPost).save({ id: 3, owner: 3 });
      expect(ids(await app.repo(OpenPost).find())).toEqual([1, 2, 3]);
      await as(() => app.repo(OpenPost).delete(3));
    });

    it('unless it could be another tenant’s copy of an entity that names no schema', async () => {
      expect(await read(`${home}.note`)).toEqual([1]);
      await expect(read(`${other}.note`)).rejects.toMatchObject({ code: 'GRANT_FORBIDDEN' });
    });

    it('a session’s own default schema counts', async () => {
      const runner = app.dataSource.createQueryRunner();
      const use = (name: string) =>
        runner.query(dialect === 'mysql' ? `USE ${name}` : `SET search_path = ${name}`);
      try {
        await use(hr);
        expect(await read('slip', runner.manager)).toEqual([1]);
        expect(await read('post', runner.manager)).toEqual([1]);
        await use(other);
        expect(await read(`${other}.note`, runner.manager)).toEqual([1]);
      } finally {
        await use(home);
        await runner.release();
      }
    });
  },
);
