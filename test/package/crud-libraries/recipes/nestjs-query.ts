import { ID, InputType, Int, ObjectType, OmitType } from '@nestjs/graphql';
import {
  FilterableField,
  FilterableRelation,
  FilterableUnPagedRelation,
  IDField,
  NestjsQueryGraphQLModule,
} from '@ptc-org/nestjs-query-graphql';
import { NestjsQueryTypeOrmModule } from '@ptc-org/nestjs-query-typeorm';
import { Authorize } from 'nestjs-grant';
import { Member } from '../entities.js';
import { SkillDto, TeamDto } from '../related-dtos.js';

const as = (action: string) => ({ decorators: [Authorize(Member, action)] });
const editable = { update: { enabled: true, ...as('update') } };

@ObjectType('Member')
@FilterableRelation('team', () => TeamDto, { nullable: true, ...editable })
@FilterableUnPagedRelation('skills', () => SkillDto, editable)
export class MemberDto {
  @IDField(() => ID) id!: number;
  @FilterableField() office!: string;
  @FilterableField() name!: string;
  @FilterableField() phone!: string;
  @FilterableField(() => Int, { nullable: true }) salary?: number;
}

@InputType()
class NewMember extends OmitType(MemberDto, ['id'], InputType) {}

export const MembersModule = NestjsQueryGraphQLModule.forFeature({
  imports: [NestjsQueryTypeOrmModule.forFeature([Member])],
  resolvers: [
    {
      DTOClass: MemberDto,
      EntityClass: Member,
      CreateDTOClass: NewMember,
      enableTotalCount: true,
      enableAggregate: true,
      read: as('read'),
      aggregate: as('read'),
      create: as('create'),
      update: as('update'),
      delete: as('delete'),
    },
  ],
});
