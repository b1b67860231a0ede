import { Resource } from 'nestjs-grant';
import { Entity, PrimaryGeneratedColumn } from 'typeorm';

// Nothing imports it, so only the glob finds it.
@Entity()
@Resource()
export class Session {
  @PrimaryGeneratedColumn() id: number;
}
