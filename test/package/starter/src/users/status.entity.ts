import { AcceptFinding } from 'nestjs-grant';
import { Entity, PrimaryColumn } from 'typeorm';

@Entity()
@AcceptFinding({ kind: 'unprotected-relation', reason: 'a lookup table' })
export class Status {
  @PrimaryColumn() id: number;
}
