import {
  authorizeIf,
  FieldGroup,
  is,
  actor,
  Policies,
  policy,
  Rbac,
  Resource,
  Scope,
} from 'nestjs-grant';
import { Column, Entity, PrimaryColumn } from 'typeorm';

export const TEXT =
  '"]) </td><script>alert(1)</script> <img src=x> | **b** `c` [d](e) &amp; #35; %%{init:{}}%% $$x$$ \\\n# end\nclick a call b() direction TB fa:fa-x 名前';
export const SCOPE = '<b>"x"|[y]';

@Entity()
@Resource({ name: 'end', description: TEXT, actions: { 'a<i>"]': 'update' } })
@Scope(SCOPE, { body: TEXT }, { description: TEXT })
@FieldGroup('<u>', ['body'], { description: TEXT })
@Rbac({
  roles: {
    [TEXT]: { actions: ['*'], scope: SCOPE, fieldGroup: '<u>', description: TEXT },
    no: { actions: ['read'], scope: { body: TEXT } },
    'style classDef x:#1;': { actions: ['read'], scope: { body: '%% a' } },
  },
})
@Policies([
  policy({ on: 'delete', description: TEXT, message: TEXT }, [
    authorizeIf(is(actor('name'), TEXT)),
  ]),
])
class Note {
  @PrimaryColumn('int') id: number;
  @Column('text') body: string;
}

export default { entities: [Note] };
