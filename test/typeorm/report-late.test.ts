// In a file of its own, since nothing before it may have been in report mode.
import { expect, it } from '@jest/globals';
import { actor, Rbac, Resource, type DecisionEvent } from 'nestjs-grant';
import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';
import { startDataApp } from '../support/app.js';
import { createDatabase } from '../support/database.js';
import { captureWarnings } from '../support/rules.js';

const roles = { authenticated: { actions: ['*'], scope: { owner: actor('id') } } };

@Entity()
@Rbac<Enforced>({ roles })
class Enforced {
  @PrimaryColumn() id: number;
  @Column() owner: number;
}

@Entity()
@Resource({ mode: 'report' })
@Rbac<Reported>({ roles })
class Reported {
  @PrimaryColumn() id: number;
  @Column() owner: number;
}

captureWarnings();

it('reports the very first save of a resource that boot did not see', async () => {
  const events: DecisionEvent[] = [];
  const app = await startDataApp([Enforced], { onDecision: (event) => void events.push(event) });
  const database = await createDatabase();
  const later = await new DataSource({
    ...database.options,
    entities: [Reported],
  } as any).initialize();
  try {
    await app.as({ id: 1 }, () => later.manager.save(Reported, { id: 1, owner: 2 }));
    expect(events).toMatchObject([{ kind: 'write', decision: 'deny', resource: 'reported' }]);
    await app.as({ id: 1 }, () => later.manager.save(Reported, { id: 2, owner: 1 }));
    expect(events).toHaveLength(1);
    expect(await app.system(() => later.manager.count(Reported))).toBe(2);
  } finally {
    await later.destroy();
    await database.drop();
    await app.close();
  }
});
