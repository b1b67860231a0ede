import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import { createNodeResolver, importX } from 'eslint-plugin-import-x';
import typescript from 'typescript-eslint';

// A folder of lib/ may import only from those before it. The files directly in access/ come
// after its folders.
const LAYERS = [
  'support',
  'condition',
  'client',
  'permission',
  'policy',
  'resource',
  'access/ruling',
  'access/decision',
  'access/callbacks',
  'access/write',
  'access/redaction',
  'access/describe',
  'access/explain',
  'access/snapshot',
  'access/*.ts',
  'typeorm',
  'nest',
  'analysis',
  'testing',
  'export',
  'cli',
  '*.ts',
].map((layer) => (layer.endsWith('.ts') ? `lib/${layer}` : `lib/${layer}/**`));
const BEFORE_TYPEORM = LAYERS.slice(0, LAYERS.indexOf('lib/typeorm/**'));

// The modules of the SQL parser that produce or take tokens.
const TOKENIZER = {
  regex:
    'parser/(tokens|cursor|keywords|expression-.*|predicates|query-parser|parse-outline)\\.js$',
  message: 'Only the parser reads tokens. Use ParsedSql in typeorm/sql/parser/parsed-sql.ts.',
};

const zones = LAYERS.slice(0, -1).map((layer, index) => ({
  target: layer,
  from: LAYERS.slice(index + 1),
  message: `${layer} may import only from the layers before it in eslint.config.js.`,
}));

const layering = [
  {
    files: ['lib/**/*.ts'],
    plugins: { 'import-x': importX },
    settings: {
      'import-x/extensions': ['.ts'],
      'import-x/parsers': { '@typescript-eslint/parser': ['.ts'] },
      'import-x/resolver-next': [createNodeResolver({ extensionAlias: { '.js': ['.ts', '.js'] } })],
    },
    rules: {
      'import-x/no-restricted-paths': ['error', { zones }],
      // Imports of types alone are gone at run time, and do not count.
      'import-x/no-cycle': ['error', { ignoreExternal: true }],
    },
  },
  {
    files: ['lib/**/*.ts'],
    ignores: ['lib/typeorm/sql/parser/**'],
    rules: { 'no-restricted-imports': ['error', { patterns: [TOKENIZER] }] },
  },
  {
    files: BEFORE_TYPEORM,
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: [{ regex: '^typeorm', message: 'Use the schema in condition/schema.ts.' }] },
      ],
    },
  },
];

export default defineConfig(
  { ignores: ['dist', 'build', 'coverage'] },
  js.configs.recommended,
  typescript.configs.recommended,
  {
    rules: {
      'no-undef': 'off',
      '@typescript-eslint/no-unused-vars': [
        'error',
        { argsIgnorePattern: '^_', ignoreRestSiblings: true },
      ],
    },
  },
  {
    files: ['{lib,sample}/**/*.ts'],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-module-boundary-types': 'error',
      '@typescript-eslint/no-floating-promises': 'error',
      '@typescript-eslint/await-thenable': 'error',
    },
  },
  { files: ['test/**'], rules: { '@typescript-eslint/no-explicit-any': 'off' } },
  layering,
);
