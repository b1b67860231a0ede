// Jest's Node environment, made faster.
import { join } from 'node:path';
import { runInContext } from 'node:vm';
import { TestEnvironment } from 'jest-environment-node';
import { saveCodeCache, useCodeCache } from './code-cache.js';

// Not Date or Intl: fake timers replace those on the global object.
const BUILT_INS = `Array, BigInt, Boolean, Error, Function, Int8Array, Int16Array, Int32Array, JSON, Map,
  Math, Number, Object, Promise, Proxy, Reflect, RegExp, Set, String, Symbol, WeakMap, WeakSet`;

export default class extends TestEnvironment {
  constructor(config, context) {
    super(config, context);
    // Jest's global object is a proxy, which makes each mention of `Object` a slow call. A variable
    // of the same name is found first.
    runInContext(`let { ${BUILT_INS} } = globalThis;`, this.getVmContext());
    useCodeCache(join(config.projectConfig.cacheDirectory, 'code-cache'));
  }

  handleTestEvent({ name }, state) {
    if (name === 'setup') this.global.circusState = () => state;
  }

  async teardown() {
    await super.teardown();
    saveCodeCache();
  }
}
