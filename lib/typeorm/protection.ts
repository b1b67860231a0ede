import { randomBytes } from 'node:crypto';
import type { DataSource, EntityMetadata } from 'typeorm';
import type { Caller } from '../access/decision/caller.js';
import { currentFrame, type Frame } from '../access/decision/context.js';
import { rowClassesOf } from '../access/ruling/row-classes.js';
import type { Relation, Table } from '../condition/schema.js';
import type { Registry } from '../resource/registry.js';
import { configError, noContextError } from '../support/errors.js';
import { Catalog } from './catalog.js';
import {
  type Alias,
  type ColumnMetadata,
  type Connected,
  type RelationMetadata,
} from './internals.js';
import type { Dialect } from './sql/dialect.js';
import { DYNAMIC_WORDS } from './sql/parser/dynamic-sql.js';
import { TableNames } from './sql/table-names.js';

/** Who a statement runs for, when that is not the system. */
export interface Acting {
  readonly caller: Caller;
  readonly frame: Frame;
}

/** One app's way of protecting data sources that boot did not see. */
export interface Adopter {
  isResource(target: unknown): boolean;
  /** Gives nothing if the data source maps no resource, or is left out. */
  adopt(dataSource: DataSource): Protection | undefined;
  /** Adds to the registry those of these entities that it lacks. */
  learn(entities: readonly EntityMetadata[]): Promise<void>;
}

const protections = new WeakMap<DataSource, Protection>();
const adopters = new WeakMap<Registry, Adopter>();
let newestAdopter: Adopter | undefined;

export function setAdopter(registry: Registry, adopter: Adopter): void {
  adopters.set(registry, (newestAdopter = adopter));
}

/** The two sets of columns by which a junction or closure table points at entities. */
export function endsOf(metadata: EntityMetadata): ColumnMetadata[][] {
  if (metadata.tableType === 'closure-junction')
    return [metadata.ancestorColumns, metadata.descendantColumns];
  return metadata.isJunction ? [metadata.ownerColumns, metadata.inverseColumns] : [];
}

/** Which tables of one data source have rules. */
export class Protection extends Catalog {
  /** Makes this data source's markers unguessable. */
  readonly nonce: string;
  /** What this would be with every resource enforced, if some of them are only reported on. */
  readonly rehearsal?: Protection;
  /** The newest app's. */
  readonly registry: Registry;
  /** Whether it has entities that a registry has yet to learn. */
  isPending: boolean;
  readonly names: TableNames;
  private readonly guarded: ReadonlySet<EntityMetadata>;
  private readonly junctionEntities = new Map<EntityMetadata | undefined, EntityMetadata>();
  private readonly anyName: RegExp;
  private readonly anySuspect: RegExp;

  /** Several apps may share a data source. Each of their callers is judged by its own app's rules. */
  constructor(
    dataSource: DataSource,
    dialect: Dialect,
    readonly registries: readonly Registry[],
    /** Whether Nest holds it. If not, code that works for no caller may use it freely. */
    readonly isHeld: boolean,
    /** For a rehearsal: the protection that is really in force. */
    private readonly live?: Protection,
    /** One whose markers stay good. */
    earlier = live,
  ) {
    super(dataSource, dialect, live === undefined);
    this.nonce = earlier?.nonce ?? randomBytes(6).toString('hex');
    this.registry = this.inForce(registries[registries.length - 1]);
    this.isPending = registries.some(({ tables }) =>
      this.entities.some(({ target }) => !tables.has(target)),
    );
    const hasRules = ({ target }: EntityMetadata): boolean =>
      registries.some((registry) => {
        const table = registry.tables.get(target);
        return table
          ? rowClassesOf(this.inForce(registry), table).some(({ resource }) => resource)
          : adopters.get(registry)!.isResource(target);
      });
    const families = new Set(
      this.entities
        .filter((metadata) => metadata.discriminatorColumn && hasRules(metadata))
        .map(({ tablePath }) => tablePath),
    );
    const ruled = new Set(
      this.entities.filter(
        (metadata) =>
          hasRules(metadata) || (metadata.discriminatorColumn && families.has(metadata.tablePath)),
      ),
    );
    const ruledNames = new TableNames(
      dataSource,
      dialect.name,
      [...ruled].filter(({ parentEntityMetadata }) => !parentEntityMetadata),
      ruled,
    );
    for (const junction of this.entities.filter(({ tableType }) => tableType === 'junction')) {
      const entity = ruledNames.speakerFor(junction);
      if (entity) this.junctionEntities.set(junction, entity);
    }
    // Without markers, a read of such a junction is filtered by its table name, as raw SQL is.
    const links = this.entities.filter(
      (metadata) =>
        !this.junctionEntities.has(metadata) &&
        endsOf(metadata).some(([column]) => ruled.has(column.referencedColumn!.entityMetadata)),
    );
    this.guarded = new Set([...ruled, ...links]);

    // An entity of the app's own that maps a junction table speaks for it.
    const mapped = new Set(
      this.entities
        .filter((metadata) => endsOf(metadata).length === 0)
        .map(({ tablePath }) => tablePath),
    );
    const named = this.entities.filter(
      (metadata) =>
        !metadata.parentEntityMetadata &&
        !this.junctionEntities.has(metadata) &&
        !(links.includes(metadata) && mapped.has(metadata.tablePath)),
    );
    this.names = new TableNames(dataSource, dialect.name, named, this.guarded);
    this.anyName = new RegExp(this.names.pattern, 'i');
    const dynamicWords = (this.guarded.size > 0 && DYNAMIC_WORDS[dialect.name]) || [];
    this.anySuspect = new RegExp(
      [this.nonce, this.names.pattern, dynamicWords].flat().join('|'),
      'i',
    );
    if (live) return;
    if (registries.some(({ reports }) => reports))
      this.rehearsal = new Protection(dataSource, dialect, registries, isHeld, this);
    protections.set(dataSource, this);
  }

  /** What applies to the running code. A caller's first use of a data source protects it. */
  static of(holder: Connected): Protection | undefined {
    const protection = Protection.forCaller(holder.dataSource);
    return protection?.rehearsal && currentFrame().rehearsing ? protection.rehearsal : protection;
  }

  private static forCaller(dataSource: DataSource): Protection | undefined {
    const known = Protection.ofDataSource(dataSource);
    if (known?.isHeld) return known;
    const { session, callerUnknown, system, unadopted } = currentFrame();
    if (session) {
      const { registry } = session.caller;
      return known?.registries.includes(registry)
        ? known
        : adopters.get(registry)?.adopt(dataSource);
    }
    if (callerUnknown && !system) return known ?? newestAdopter?.adopt(dataSource);
    return known?.isPending || unadopted === dataSource ? undefined : known;
  }

  static ofDataSource(dataSource: DataSource): Protection | undefined {
    const protection = protections.get(dataSource);
    // A data source that is initialized again has new metadata.
    if (!protection || protection.entities === dataSource.entityMetadatas) return protection;
    if (protection.isHeld)
      return new Protection(dataSource, protection.dialect, protection.registries, true);
    protections.delete(dataSource);
    return undefined;
  }

  /** Whether rules have to be prepared before they can be read. */
  get resolvesScopes(): boolean {
    return this.isPending || this.registries.some((registry) => registry.resolvesScopes);
  }

  async learnEntities(): Promise<void> {
    for (const registry of this.registries) await adopters.get(registry)!.learn(this.entities);
    this.isPending = false;
    // Only now is it known which of them are merely reported on.
    const { dataSource, dialect, registries, isHeld } = this;
    if (registries.some(({ reports }) => reports))
      new Protection(dataSource, dialect, registries, isHeld, undefined, this);
  }

  private inForce(registry: Registry): Registry {
    return this.live ? registry : registry.enforced;
  }

  guards(metadata: EntityMetadata | undefined): boolean {
    return metadata !== undefined && this.guarded.has(metadata);
  }

  /** The entity with rules that maps the table of `junction`, if there is one. */
  getJunctionEntity(junction: EntityMetadata | undefined): EntityMetadata | undefined {
    return this.junctionEntities.get(junction);
  }

  /** Whether rules apply to the rows of `junction`: those of its ends, or of an entity that maps it. */
  guardsLinks(junction: EntityMetadata | undefined): boolean {
    return this.guards(junction) || this.junctionEntities.has(junction);
  }

  /** Whether an alias stands for a protected table itself. */
  guardsAlias(alias: Alias): boolean {
    return alias.hasMetadata && !alias.subQuery && this.guarded.has(alias.metadata);
  }

  /** A quick test that rules out most statements. */
  mayConcern(sql: string): boolean {
    return this.anySuspect.test(sql);
  }

  /** The first protected name in some text, whatever it stands for there. */
  mentionIn(text: string): string | undefined {
    return this.anyName.exec(text)?.[0];
  }

  /** `undefined` for the system. Throws if there is nobody to judge. */
  acting(touched: { readonly name: string }, frame: Frame = currentFrame()): Acting | undefined {
    if (frame.system) return undefined;
    const caller = frame.session?.caller;
    if (caller && this.registries.includes(caller.registry))
      return { caller: this.live ? caller : caller.enforced, frame };
    if (!caller && !this.isHeld && !frame.callerUnknown) return undefined;
    throw noContextError(touched.name);
  }

  tableOf({ target, name }: EntityMetadata, acting?: Acting): Table {
    const table = (acting?.caller.registry ?? this.registry).tables.get(target);
    if (table) return table;
    throw configError(
      `${name} was in no data source at boot, so its rules are known only once a statement has run. List it in GrantModule.forFeature({ entities }).`,
    );
  }

  relationOf(relation: RelationMetadata, acting?: Acting): Relation {
    return this.tableOf(relation.entityMetadata, acting).relations.get(relation.propertyPath)!;
  }
}
