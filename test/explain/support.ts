import { Logger } from '@nestjs/common';
import { createGrant, type Access, type GrantConfig } from 'nestjs-grant';
import config, { Post } from './newsroom.js';

Logger.overrideLogger(false);

export const grant = await createGrant(config);

export function post(values: Partial<Post> = {}): Post {
  const defaults = { id: 1, authorId: 1, status: 'draft', title: 'Tides', contact: 'a@b.example' };
  return Object.assign(new Post(), defaults, { editorNotes: 'tighten' }, values);
}

export async function accessWith(
  options: Partial<GrantConfig>,
  actor: object | null,
): Promise<Access> {
  return (await createGrant({ ...config, ...options })).for(actor);
}
