import js from '@eslint/js';
import tseslint from 'typescript-eslint';

// Each folder of src/ may import only the folders listed for it (docs/architecture.md).
const layers = {
  quic: [],
  config: ['quic'],
  library: ['quic', 'config'],
  compile: ['quic', 'config'],
  kernel: [],
  balancer: ['quic', 'config', 'library', 'compile', 'kernel'],
  server: ['quic', 'config', 'library', 'compile', 'kernel', 'balancer'],
  agent: ['quic', 'config', 'compile', 'kernel', 'balancer'],
  cli: ['quic', 'config', 'library', 'compile', 'kernel', 'balancer', 'server', 'agent'],
};

const layerRules = Object.entries(layers).map(([folder, allowed]) => {
  const forbidden = Object.keys(layers).filter((other) => other !== folder && !allowed.includes(other));
  const patterns = forbidden.map((other) => ({
    regex: `^(\\.\\./)+${other}/`,
    message: `src/${folder} may not import src/${other}.`,
  }));
  const paths = folder === 'kernel' ? [] : [{ name: 'koffi', message: 'Only src/kernel touches the FFI.' }];
  return { files: [`src/${folder}/**`], rules: { 'no-restricted-imports': ['error', { patterns, paths }] } };
});

export default tseslint.config(
  { ignores: ['dist/', '.cache/'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: ['src/**', 'examples/**/*.ts', 'scripts/**/*.ts', 'bench/**/*.ts'],
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  layerRules,
);
