import { applyDecorators } from '@nestjs/common';
import { ApiProperty } from '@nestjs/swagger';
import { IsIn, IsInt, IsString, Length, Max, Min, NotContains } from 'class-validator';

/** Text that PostgreSQL can store, which rules out NUL. */
export function IsText(maxLength: number): PropertyDecorator {
  const documented = ApiProperty({ type: String, maxLength });
  return applyDecorators(documented, IsString(), Length(1, maxLength), NotContains('\0'));
}

/** A value that fits an integer key. */
export function IsId(): PropertyDecorator {
  return applyDecorators(ApiProperty({ type: 'integer' }), IsInt(), Min(1), Max(2 ** 31 - 1));
}

export function IsOneOf(values: readonly string[]): PropertyDecorator {
  return applyDecorators(ApiProperty({ type: String, enum: [...values] }), IsIn(values));
}
