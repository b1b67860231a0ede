import { actor, CanPerform, FieldGroup, Rbac, Resource } from 'nestjs-grant';
import {
  AfterLoad,
  Column,
  Entity,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  VersionColumn,
  type Relation,
} from 'typeorm';

const read = ['read'];

@Entity()
@Rbac<Office>({ roles: { authenticated: { actions: read, fields: ['city'] } } })
export class Office {
  @PrimaryColumn() id: number;
  @Column() city: string;
  @Column() headId: number;
  @OneToMany(() => Employee, (employee) => employee.office) staff: Employee[];
}

@Entity()
@Resource({ computed: ['band', 'greeting'] })
@FieldGroup<Employee>('public', ['name', 'phone', 'greeting'], {
  mask: ['phone'],
  maskWith: (phone) => `…${String(phone).slice(-2)}!`,
})
@Rbac<Employee>({
  roles: {
    staff: [
      { actions: read, scope: { listed: true }, fieldGroup: 'public' },
      { actions: ['read', 'update'], scope: { id: actor('id') } },
    ],
    head: { actions: ['read', 'update'], scope: { office: { headId: actor('id') } } },
    hr: { actions: read },
  },
})
export class Employee {
  @PrimaryColumn() id: number;
  @Column() name: string;
  @Column() listed: boolean;
  @Column({ type: 'varchar', nullable: true }) phone: string | null;
  @Column({ type: 'int', nullable: true }) salary: number | null;
  @Column({ type: 'varchar', nullable: true }) review: string | null = 'none';
  @Column() officeId: number;
  @ManyToOne(() => Office, (office) => office.staff) office: Relation<Office>;
  @VersionColumn() version: number;
  @CanPerform('update') canUpdate?: boolean;
  band?: string;
  greeting?: string;

  @AfterLoad()
  describe() {
    this.band = this.salary ? `band ${Math.floor(this.salary / 100)}` : 'unpaid';
    this.greeting = `${this.name}, ${this.phone}`;
  }
}
