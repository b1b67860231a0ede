import type { Mistakes } from './place.js';
import type { Located } from './yaml-values.js';

// NO and ON are left out: in capitals they are more often the code of a country or a province.
const OLD_BOOLEAN = /^([Yy]es|YES|[Nn]o|[Oo]n|[Oo]ff|OFF)$/;
const MONTH = '(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?';
const DATE_FORMS = [
  '\\d\\d?[./-]\\d\\d?[./-]\\d{4}',
  '\\d\\d?/\\d\\d?/\\d\\d',
  '\\d{4}/\\d\\d?/\\d\\d?',
  '\\d{4}-(\\d-\\d\\d?|\\d\\d-\\d)',
  `\\d\\d?[ -]${MONTH}[ -]\\d{2,4}`,
  `${MONTH} \\d\\d?,? \\d{4}`,
];
const LOCAL_DATE = new RegExp(`^(${DATE_FORMS.join('|')})($|[ T])`, 'i');

function doubtAbout(spelling: string): string | undefined {
  if (OLD_BOOLEAN.test(spelling)) return `Write ${/^(yes|on)$/i.test(spelling)}`;
  return LOCAL_DATE.test(spelling) ? 'Write a date like 2030-01-31' : undefined;
}

/**
 * Checks values that no column gives a type to. One that is taken for text by mistake makes its
 * comparison unknown, and an `assert_cannot` would then pass for the wrong reason.
 */
export function checkSpellings(located: Located, mistakes: Mistakes): void {
  const { spelling = '', value } = located;
  const fix = typeof value === 'string' ? doubtAbout(spelling) : undefined;
  if (fix)
    mistakes.add(located, `${spelling} is ambiguous. ${fix}, or "${spelling}" for the text.`);
  for (const [key, part] of located.parts) {
    if (part.spelling === '' && String(key).includes(':'))
      mistakes.add(part, `${key}: is read as a key, because it ends in a colon. Put it in quotes.`);
    checkSpellings(part, mistakes);
  }
}
