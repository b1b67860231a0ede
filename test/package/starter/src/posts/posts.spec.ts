import { createGrantService, rulesOf } from 'nestjs-grant/testing';
import { AppModule } from '../app.module';
import replacements from '../replacements';
import { Post } from './post.entity';

it('runs under the rules of the module, with no database', async () => {
  const grant = await createGrantService(rulesOf(AppModule, replacements));
  const mayEdit = (authorId: number) =>
    grant.runAs({ id: 1, role: 'author' }, () =>
      grant.current().can('update', Object.assign(new Post(), { authorId })),
    );
  expect([await mayEdit(1), await mayEdit(2)]).toEqual([true, false]);
});
