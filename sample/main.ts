import { createApp } from './app.js';
import { tour } from './tour.js';

const app = await createApp(process.env.DATABASE_URL, { logger: ['error', 'warn'] });
app.enableShutdownHooks();
// Loopback only, because anybody can sign in as anybody.
await app.listen(process.env.PORT || 3000, '127.0.0.1');
console.log(tour(await app.getUrl()));
