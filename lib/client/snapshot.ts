/** One actor's rules as JSON, from `access.snapshot`. Hand it to `fromSnapshot` as it is. */
export interface Snapshot {
  /** The version of the format. `fromSnapshot` refuses one that it does not know. */
  readonly version: number;
  /** By resource name. What is inside depends on the version. */
  readonly resources: Readonly<Record<string, object>>;
}
