import { createGrant, type GrantConfig, type PermissionResolver } from 'nestjs-grant';
import { analyze } from 'nestjs-grant/analysis';

/** Gives each actor the permissions and the ceiling that it lists. */
export const permissionResolver: PermissionResolver = {
  resolve: (actor: any) => actor.permissions ?? [],
  ceiling: (actor: any) => actor.ceiling,
};

export async function analysisOf(config: GrantConfig) {
  const grant = await createGrant(config);
  return { grant, analysis: await analyze(grant) };
}

export function make<T extends object>(type: new () => T, values: Partial<T>): T {
  return Object.assign(new type(), values);
}

/** Every combination of one value for each key. */
export function combinations(domains: Record<string, readonly unknown[]>): any[] {
  return Object.entries(domains).reduce<object[]>(
    (all, [key, values]) => all.flatMap((one) => values.map((value) => ({ ...one, [key]: value }))),
    [{}],
  );
}

/** Runs `FUZZ` times as many cases, from the seed `SEED`, when those are set. */
export function runs(numRuns: number) {
  return { seed: Number(process.env.SEED ?? 13), numRuns: numRuns * Number(process.env.FUZZ ?? 1) };
}
