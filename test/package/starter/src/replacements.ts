import type { Replacements } from 'nestjs-grant/testing';

const replacements: Replacements = {
  roleGetter: { getRoles: (actor: { role: string }) => actor.role },
};

export default replacements;
