const PLACEHOLDER = '…';
/** The fixed text that a server's message starts with. A value follows a quote, a colon or a digit. */
const PREFIX = /^(?:SqliteError: )?[A-Za-z_ ,-]*(?:: )?/;
// A quote inside a value is not escaped, so the value ends only where fixed text follows.
const QUOTED_VALUE = /^(['"])([^]*)\1((?: for column [`\w.]+)?(?: at row \d+)?[A-Za-z_ ]*)$/;
const MYSQL_COLUMN_VALUE = /^(')([^]*)'( for column '\w+' at row \d+)$/;
/** A missing table or column. The group is its name, without qualifiers. */
const MISSING_NAME =
  /^(?:SqliteError: )?(?:Table|relation|column|Unknown column|no such \w+:) ['"]?(?:\w+\.)*(\w+)['"]?(?: does not exist| doesn't exist| in '[\w ]+')?$/;

/**
 * Removes from a database's error `message` whatever may be a stored value. It keeps the fixed text,
 * and a value or a name that the app itself sent in `sql` or `parameters`.
 */
export function redactErrorMessage(
  message: string,
  sql: string,
  parameters: readonly unknown[],
): string {
  const [prefix] = PREFIX.exec(message)!;
  const rest = message.slice(prefix.length);
  const missingName = MISSING_NAME.exec(message)?.[1];
  if (rest === '' || (missingName && new RegExp(`\\b${missingName}\\b`, 'i').test(sql)))
    return message;
  const [, quote, value, suffix] = MYSQL_COLUMN_VALUE.exec(rest) ?? QUOTED_VALUE.exec(rest) ?? [];
  if (!quote) return prefix + PLACEHOLDER;
  const isOwn =
    ["'", '"', '`'].some((mark) => sql.includes(mark + value + mark)) ||
    parameters.some(
      (parameter) => typeof parameter !== 'object' && `${parameter as string}` === value,
    );
  return isOwn ? message : `${prefix}${quote}${PLACEHOLDER}${quote}${suffix}`;
}
