import { Inject, Injectable } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import type { Runtime } from './runtime.js';

/** By the modules of each app that has `GrantModule`. */
export const runtimes = new WeakMap<ModulesContainer, Runtime>();

/**
 * A guard or interceptor of ours. An app without `GrantModule` can share a controller, and so its
 * metadata, with one that has it. So it injects only what every app has, and no mocker is asked.
 */
@Injectable()
export class Enhancer {
  constructor(@Inject(ModulesContainer) private readonly modules: ModulesContainer) {}

  get runtime(): Runtime | undefined {
    return runtimes.get(this.modules);
  }
}
