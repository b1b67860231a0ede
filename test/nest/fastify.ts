import { createRequire } from 'node:module';
import { jest } from '@jest/globals';

/**
 * Some of Fastify's plugins require an ES module. Node can do that and jest cannot, so the real
 * module is imported here and handed over.
 */
export async function handOver(plugin: string, dependency: string) {
  const path = createRequire(createRequire(import.meta.url).resolve(plugin)).resolve(dependency);
  const loaded = await import(path);
  jest.doMock(path, () => loaded);
}

await handOver('@fastify/middie', 'path-to-regexp');

export const { FastifyAdapter, RouteSchema } = await import('@nestjs/platform-fastify');
