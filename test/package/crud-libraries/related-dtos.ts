import { ID, ObjectType } from '@nestjs/graphql';
import { FilterableField, IDField } from '@ptc-org/nestjs-query-graphql';

@ObjectType('Team')
export class TeamDto {
  @IDField(() => ID) id!: number;
  @FilterableField() name!: string;
}

@ObjectType('Skill')
export class SkillDto {
  @IDField(() => ID) id!: number;
  @FilterableField() name!: string;
}
