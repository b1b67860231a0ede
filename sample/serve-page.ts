import { fileURLToPath } from 'node:url';
import type { NestExpressApplication } from '@nestjs/platform-express';

// The sample runs from build/sample/, and in the tests from its source.
const CHECKOUT = new URL(import.meta.url.endsWith('.ts') ? '../' : '../../', import.meta.url);

const folder = (path: string): string => fileURLToPath(new URL(path, CHECKOUT));

/** The page at `/`. It has no bundler, so the client's ES modules are served as they are. */
export function servePage(app: NestExpressApplication): void {
  app.useStaticAssets(folder('sample/page'));
  for (const part of ['client', 'condition'])
    app.useStaticAssets(folder(`dist/${part}`), { prefix: `/nestjs-grant/${part}` });
}
