import { logger } from './log.js';

const LEAD_IN = ' To the developer: ';

/** The message of a refusal, with advice that is not for a client in production. */
export function advise(message: string, advice: string): string {
  return message + LEAD_IN + advice;
}

/** A message and its advice, if it has any. */
export function partsOf(message: string): [message: string, advice?: string] {
  return message.split(LEAD_IN) as [string, string?];
}

/** Takes all that follows the first sentence for advice. */
export function adviseAfterFirstSentence(message: string): string {
  return message.includes(LEAD_IN) ? message : message.replace('. ', `.${LEAD_IN}`);
}

/**
 * A response body has the advice only in development and tests; otherwise it is logged. The error
 * has it except in production, because GraphQL sends an error's own message to the client.
 */
export function splitAdvice(message: string): { forClient: string; forCode: string } {
  const mode = process.env.NODE_ENV;
  const end = typeof message === 'string' ? message.indexOf(LEAD_IN) : -1;
  if (end < 0 || mode === 'development' || mode === 'test')
    return { forClient: message, forCode: message };
  logger.warn(`403 ${message}`);
  const forClient = message.slice(0, end);
  return { forClient, forCode: mode === 'production' ? forClient : message };
}
