// Compiles each `ts` block of the docs as a module of its own, and follows each relative link.
// It also looks for each file that the architecture page names.
// A block marked `ts fragment` is an excerpt, and is skipped.
import fs from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { compile, failOn } from './typescript.mjs';

const FENCE = /^ *```(.*)\n([^]*?)^ *```$/gm;
// Inside the package, so that the examples can import it by name.
const EXAMPLES = 'build/doc-examples';

const pages = [
  'README.md',
  'CHANGELOG.md',
  ...fs
    .readdirSync('docs')
    .filter((file) => file.endsWith('.md'))
    .map((file) => `docs/${file}`),
];
const read = (page) => fs.readFileSync(page, 'utf8');
const proseOf = (page) => read(page).replace(FENCE, '');

function complain(message) {
  console.error(message);
  process.exitCode = 1;
}

function checkExamples() {
  fs.rmSync(EXAMPLES, { recursive: true, force: true });
  fs.mkdirSync(EXAMPLES, { recursive: true });
  const pageOf = new Map();
  for (const page of pages) {
    const text = read(page);
    for (const { 1: language, 2: code, index } of text.matchAll(FENCE)) {
      if (!['ts', 'typescript'].includes(language.trim())) continue;
      // Blank lines in front make an error's line number that of the page.
      const padding = '\n'.repeat(text.slice(0, index).split('\n').length);
      const file = resolve(EXAMPLES, `${pageOf.size}.ts`);
      fs.writeFileSync(file, padding + code);
      pageOf.set(file, page);
    }
  }
  const program = compile([...pageOf.keys()]);
  const sources = [...pageOf.keys()].map((file) => program.getSourceFile(file));
  failOn(program, sources, (file) => pageOf.get(resolve(file)));
  return pageOf.size;
}

/** As GitHub makes them. */
function anchorsOf(page) {
  return [...proseOf(page).matchAll(/^#+ (.*)$/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  );
}

function checkLinks(page) {
  const prose = proseOf(page).replace(/`[^`\n]*`/g, '');
  const links = [...prose.matchAll(/\]\((?!\w+:)([^)\s]+)\)/g)].map(([, link]) => link);
  for (const link of links) {
    const [path, anchor] = link.split('#');
    const target = path ? join(dirname(page), path) : page;
    if (!fs.existsSync(target)) complain(`${page}: ${link} leads nowhere.`);
    else if (anchor && !anchorsOf(target).includes(anchor))
      complain(`${page}: ${target} has no heading #${anchor}.`);
  }
  return links;
}

const [fromReadme, ...fromDocs] = pages.map(checkLinks);
for (const page of pages.slice(1)) {
  if (!fromReadme.includes(page)) complain(`README.md does not list ${page}.`);
}
for (const part of proseOf('docs/architecture.md').split(/^(?=- |#)/m)) {
  // An item of the index starts with the folder that its files are in.
  const folder = /^- \*\*([\w/]+)\*\*/.exec(part)?.[1] ?? '';
  for (const [, file] of part.matchAll(/`([\w./-]+\.ts)`/g)) {
    const path = join('lib', folder, file);
    if (!fs.existsSync(path)) complain(`docs/architecture.md: ${path} does not exist.`);
  }
}
const links = fromReadme.length + fromDocs.flat().length;
console.log(`Checked ${checkExamples()} examples and ${links} links on ${pages.length} pages.`);
