import js from '@eslint/js';
import tseslint from 'typescript-eslint';
import noImportCycle from './scripts/no-import-cycle.js';

// Each folder of src/ may import only the folders listed for it (docs/internals/architecture.md).
const layers = {
  quic: [],
  config: ['quic'],
  library: ['quic', 'config'],
  compile: ['quic', 'config'],
  kernel: [],
  protection: ['quic', 'kernel'],
  loader: ['compile', 'kernel'],
  tunnel: ['config', 'kernel', 'loader'],
  balancer: ['quic', 'config', 'library', 'compile', 'kernel', 'protection', 'loader', 'tunnel'],
  server: ['quic', 'config', 'library', 'compile', 'kernel', 'loader', 'tunnel'],
  agent: ['quic', 'config', 'compile', 'kernel', 'protection', 'loader', 'tunnel', 'balancer'],
  kubernetes: ['config', 'library', 'kernel', 'loader', 'balancer', 'server', 'agent'],
  cli: [
    'quic',
    'config',
    'library',
    'compile',
    'kernel',
    'protection',
    'loader',
    'tunnel',
    'balancer',
    'server',
    'agent',
    'kubernetes',
  ],
};

/** For the files of `path`, which lies in src/`folder`. */
function importRule(folder, path = folder, more = []) {
  const forbidden = Object.keys(layers).filter(
    (other) => other !== folder && !layers[folder].includes(other),
  );
  const patterns = [...forbidden, ...more].map((other) => ({
    regex: `^(\\.\\./)+(${folder}/)?${other}/`,
    message: `src/${path} may not import ${other}/.`,
  }));
  const paths = folder === 'kernel' ? [] : [{ name: 'koffi', message: 'Only src/kernel touches the FFI.' }];
  return { files: [`src/${path}/**`], rules: { 'no-restricted-imports': ['error', { patterns, paths }] } };
}

const layerRules = [
  ...Object.keys(layers).map((folder) => importRule(folder)),
  importRule('balancer', 'balancer/install', ['commands']),
];

const BROWSER_GLOBALS =
  'close document event history length location name open origin parent self status stop top window'.split(
    ' ',
  );

export default tseslint.config(
  { ignores: ['dist/', '.cache/'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: ['src/**', 'examples/**/*.ts', 'scripts/**/*.ts', 'packaging/**/*.ts', 'bench/**/*.ts'],
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  layerRules,
  {
    // Preact's types bring the browser's globals into the whole program, where tsc would let a slip pass.
    files: ['src/**'],
    ignores: ['src/agent/page/**'],
    rules: { 'no-restricted-globals': ['error', ...BROWSER_GLOBALS] },
  },
  {
    files: ['examples/**', 'bench/**', 'testbed/**'],
    rules: {
      'no-restricted-imports': [
        'error',
        {
          patterns: [
            { regex: '^(\\.\\./)+test/', message: 'What tests share with this code belongs in testbed/.' },
          ],
        },
      ],
    },
  },
  {
    plugins: { local: { rules: { 'no-import-cycle': noImportCycle } } },
    rules: { 'local/no-import-cycle': 'error' },
  },
);
