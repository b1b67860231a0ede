import { ForbiddenException } from '@nestjs/common';
import { splitAdvice } from './advice.js';
import { isObject, textOf } from './objects.js';

/** The `code` that every error of this library carries. */
export type GrantErrorCode =
  | 'GRANT_FORBIDDEN'
  | 'GRANT_NO_CONTEXT'
  | 'GRANT_CONFIG'
  | 'GRANT_UNDECIDABLE'
  | 'GRANT_INVALID_PERMISSION'
  | 'GRANT_LIMIT';

/** Any failure other than a refusal. Tell them apart by `code`. */
export class GrantError extends Error {
  override readonly name: string = 'GrantError';

  constructor(
    /** What kind of failure this is. */
    readonly code: Exclude<GrantErrorCode, 'GRANT_FORBIDDEN'>,
    message: string,
    /** For `GRANT_CONFIG`: each mistake that was found. */
    readonly problems: readonly string[] = [],
  ) {
    super(message);
  }
}

/** A refusal. Nest answers it with 403. */
export class GrantForbiddenError extends ForbiddenException {
  /** Always `GRANT_FORBIDDEN`. */
  readonly code = 'GRANT_FORBIDDEN';
  /** The fields that could not be written, when those were the cause. */
  readonly fields: readonly string[];

  constructor(message: string, body: { fields?: readonly string[]; explanation?: unknown } = {}) {
    const { forClient, forCode } = splitAdvice(message);
    super({
      statusCode: 403,
      error: 'Forbidden',
      code: 'GRANT_FORBIDDEN',
      message: forClient,
      ...body,
    });
    this.message = forCode;
    this.fields = body.fields ?? [];
  }
}

export function configError(problems: string | readonly string[]): GrantError {
  const list = typeof problems === 'string' ? [problems] : [...new Set(problems)];
  const message =
    list.length === 1
      ? list[0]
      : `The authorization set-up has ${list.length} problems:\n- ${list.join('\n- ')}`;
  return new GrantError('GRANT_CONFIG', message, list);
}

export function noContextError(touched: string): GrantError {
  return new GrantError(
    'GRANT_NO_CONTEXT',
    `${touched} was used with no access context, so there is nobody to judge. Mark trusted code ` +
      '(sign-in, seeds, cron jobs) with @AsSystem(), or act for someone with grant.runAs(actor, fn). ' +
      'A callback on a connection or an emitter that callers share has no caller: wrap it in grant.bind(fn).',
  );
}

export function messageOf(error: unknown): string {
  return isObject(error) && typeof error.message === 'string' ? error.message : textOf(error);
}
