const CODES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33 };

export type Tone = keyof typeof CODES;
export type Paint = (tone: Tone, text: string) => string;

/** How text for a terminal is styled. */
export interface TextOptions {
  /** Default: only if standard output is a terminal and `NO_COLOR` is not set. */
  readonly color?: boolean;
}

export function wantsColor(): boolean {
  return process.stdout.isTTY === true && !process.env.NO_COLOR && process.env.TERM !== 'dumb';
}

export function painter({ color = wantsColor() }: TextOptions = {}): Paint {
  return (tone, text) => (color ? `\u001b[${CODES[tone]}m${text}\u001b[0m` : text);
}

/** Users' text on one line, so that it can neither steer a terminal nor forge a line of a log. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu, (character) =>
    /\s/.test(character) ? ' ' : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
