export { GrantCacheInterceptor } from './grant-cache.interceptor.js';
