// Why a read cannot be run under the rules.
import type { EntityMetadata } from 'typeorm';
import { GrantError } from '../../support/errors.js';
import { driverErrorOf } from '../sql/dialect.js';

const UNKNOWN_COLUMN =
  /^(?:column (.+) does not exist|Unknown column '(.+)' in |(?:SQLITE_ERROR: )?no such column: (\S+))/;

export function runtimeCheckError(metadata: EntityMetadata): GrantError {
  return new GrantError(
    'GRANT_UNDECIDABLE',
    `${metadata.name} has a policy with accessType 'runtime', which needs loaded entities, so counts, raw reads and subqueries on it are refused. Load the entities, or give the check a filter().`,
  );
}

export function missingKeyError(entity: string): GrantError {
  return new GrantError(
    'GRANT_UNDECIDABLE',
    `This query takes whole rows of ${entity}, which has limited fields and no primary key. Name the columns, or declare a key.`,
  );
}

export function fullTextError(entity: string, column: string): GrantError {
  return new GrantError(
    'GRANT_UNDECIDABLE',
    `MATCH cannot search ${entity}.${column}, because this caller may not read it on every row, and its index holds them all. Search it with LIKE, or open the field to this caller.`,
  );
}

/** Our error, if the database misses a column that a derived table of one of these entities left out. */
export function undeclaredColumnError(
  error: unknown,
  limited: readonly { readonly metadata: EntityMetadata; readonly alias: string }[],
): GrantError | undefined {
  const found = UNKNOWN_COLUMN.exec(String(driverErrorOf(error).message));
  const [column, qualifier] =
    found?.slice(1).join('').replaceAll('"', '').split('.').reverse() ?? [];
  const sites = limited.filter(
    ({ alias }) => !qualifier || alias.toLowerCase() === qualifier.toLowerCase(),
  );
  const declares = ({ metadata }: (typeof sites)[number]): boolean =>
    metadata.columns.some(
      ({ databaseName }) => databaseName.toLowerCase() === column.toLowerCase(),
    );
  if (!column || sites.length === 0 || sites.some(declares)) return undefined;
  const entities = [...new Set(sites.map(({ metadata }) => metadata.name))].join(' or ');
  return Object.assign(
    new GrantError(
      'GRANT_UNDECIDABLE',
      `"${column}" is not a declared column of ${entities}, and a caller whose fields are limited can read no other. Correct the name, or declare it with @Column({ select: false }) and open it in a field group.`,
    ),
    { cause: error },
  );
}
