/** A small integer for a stretch of text, made without copying it. Texts that differ may share one. */
export function hashOf(text: string, start = 0, end = text.length, seed = 0): number {
  let hash = seed;
  for (let index = start; index < end; index++)
    hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193);
  return hash >>> 2;
}
