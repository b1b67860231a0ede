import type { INestApplication } from '@nestjs/common';
import { GrantService } from 'nestjs-grant';
import request from 'supertest';
import { DataSource } from 'typeorm';
import { createApp } from '../../sample/app.js';
import { entities } from '../../sample/entities.js';
import { createDatabase, dialect } from '../support/database.js';

type Method = 'get' | 'post' | 'patch' | 'delete';

export type Newsroom = Awaited<ReturnType<typeof startNewsroom>>;

async function listen(url: string | undefined): Promise<INestApplication> {
  const app = await createApp(url, { logger: ['error'], abortOnError: false });
  await app.listen(0, '127.0.0.1');
  return app;
}

/** The sample, freshly seeded. It knows PostgreSQL and sql.js, so all else means the latter. */
export async function startNewsroom() {
  const database = dialect === 'postgres' ? await createDatabase() : undefined;
  const databaseUrl = (database?.options as { url: string } | undefined)?.url;
  let app = await listen(databaseUrl);

  return {
    url: () => app.getUrl(),

    send(user: string | null, method: Method, path: string, body?: object) {
      const call = request(app.getHttpServer())[method](path);
      if (user) call.auth(user, { type: 'bearer' });
      return call.send(body);
    },

    dump() {
      const { manager } = app.get(DataSource);
      return app
        .get(GrantService)
        .asSystem(() => Promise.all(entities.map((entity) => manager.find<object>(entity))));
    },

    async restart() {
      await app.close();
      app = await listen(databaseUrl);
    },

    async close() {
      await app.close();
      await database?.drop();
    },
  };
}
