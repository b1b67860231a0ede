// Compares the built package's public surface with api-report.md. With --write, rewrites that file.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { resolve } from 'node:path';
import ts from 'typescript';
import { compile, failOn } from './typescript.mjs';

const REPORT = 'api-report.md';
const DIST = resolve('dist').replaceAll('\\', '/');

const { name, exports } = JSON.parse(fs.readFileSync('package.json', 'utf8'));
const entries = Object.entries(exports).filter(([, target]) => target.types);
const program = compile(
  entries.map(([, target]) => resolve(target.types)),
  { skipLibCheck: false },
);
const checker = program.getTypeChecker();
const printer = ts.createPrinter({ removeComments: true, newLine: ts.NewLineKind.LineFeed });
const isOurs = (node) => node.getSourceFile().fileName.startsWith(DIST);

// `stripInternal` can remove what another declaration needs, and users' `skipLibCheck` would then
// quietly read it as `any`.
failOn(program, program.getSourceFiles().filter(isOurs));

function original(symbol) {
  return symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
}

function statementsOf(symbol) {
  return (symbol.declarations ?? [])
    .map((node) => (ts.isVariableDeclaration(node) ? node.parent.parent : node))
    .filter((node) => isOurs(node) && node.parent && ts.isSourceFile(node.parent));
}

function print(symbol) {
  return statementsOf(symbol)
    .map((node) => printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile()))
    .join('\n')
    .replace(/^(export )?(declare )?/gm, '')
    .replace(/^ +private (?!constructor).*\n/gm, '');
}

const imports = new Set();

function noteImport(symbol) {
  const specifier = symbol.declarations?.find(ts.isImportSpecifier);
  const from = specifier?.parent.parent.parent.moduleSpecifier.text;
  if (from && !from.startsWith('.')) {
    imports.add(`import type { ${specifier.getText().replace(/^type /, '')} } from '${from}';`);
  }
}

/** Adds to `found` each of our declarations that the node names. */
function collect(node, found) {
  const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
  if (symbol && statementsOf(original(symbol)).length > 0) found.add(original(symbol));
  else if (symbol) noteImport(symbol);
  ts.forEachChild(node, (child) => void collect(child, found));
}

function section(title, symbols) {
  const declarations = symbols
    .map((symbol) => {
      const alias = symbol.name === original(symbol).name ? '' : `// Exported as ${symbol.name}\n`;
      return [symbol.name, alias + print(original(symbol))];
    })
    .sort((a, b) => (a.join() < b.join() ? -1 : 1))
    .map(([, text]) => text);
  return `## ${title}\n\n\`\`\`ts\n${declarations.join('\n\n')}\n\`\`\`\n`;
}

const surfaces = entries.map(([path, target]) => {
  const module = checker.getSymbolAtLocation(program.getSourceFile(resolve(target.types)));
  return [name + path.slice(1), checker.getExportsOfModule(module)];
});
const exported = new Set(surfaces.flatMap(([, symbols]) => symbols.map(original)));
const reached = new Set(exported);
for (const symbol of reached) for (const node of statementsOf(symbol)) collect(node, reached);

const report = [
  '# API report\n\nEvery export and its signature. `npm run api` rewrites this file, and CI compares it.\n',
  ...surfaces.map(([title, symbols]) => section(title, symbols)),
  section(
    'Not exported, but named in a signature',
    [...reached].filter((symbol) => !exported.has(symbol)),
  ),
  `## Named in a signature, from other packages\n\n\`\`\`ts\n${[...imports].sort().join('\n')}\n\`\`\`\n`,
].join('\n');

if (process.argv.includes('--write')) {
  fs.writeFileSync(REPORT, report);
} else if (fs.readFileSync(REPORT, 'utf8') === report) {
  console.log(`${REPORT} is up to date: ${exported.size} exports.`);
} else {
  spawnSync('diff', ['-u', REPORT, '-'], { input: report, stdio: ['pipe', 'inherit', 'inherit'] });
  console.error('The public surface has changed. If that is meant, run `npm run api` and commit.');
  process.exitCode = 1;
}
