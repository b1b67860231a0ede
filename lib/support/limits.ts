import { GrantError } from './errors.js';

export const MAX_PERMISSION_LENGTH = 1024;
export const MAX_PERMISSIONS = 250_000;
export const MAX_CONDITION_DEPTH = 64;

export function checkPermissionCount(count: number): void {
  if (count <= MAX_PERMISSIONS) return;
  throw limitError(
    'An actor has over 250,000 permissions. Replace single shares with a scope on the table that holds them.',
  );
}

export function isLimitError(error: unknown): boolean {
  return (error as Partial<GrantError> | null | undefined)?.code === 'GRANT_LIMIT';
}

export function limitError(message: string): GrantError {
  return new GrantError('GRANT_LIMIT', message);
}
