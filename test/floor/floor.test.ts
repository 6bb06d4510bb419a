// Debian has no Linux 5.7 to boot, so the product is held against a list of what that kernel offers.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { needs } from '../support/needs.js';
import { checkObject, HELPER_HEADER } from './check-object.js';
import { checkC, checkLoader } from './check-source.js';

const project = fileURLToPath(new URL('../..', import.meta.url));

/** Findings that are safe on 5.7, each with the reason: a fallback, or a value that the check cannot see. */
const EXCUSED: Record<string, string> = {
  'src/kernel/neighbours.ts: uses NDA_FLAGS_EXT':
    'only read, and taken as zero where the kernel leaves it out',
};

function findings(folder: string, extension: RegExp, check: (path: string) => string[]): string[] {
  const files = readdirSync(join(project, folder), { recursive: true, encoding: 'utf8' })
    .filter((name) => extension.test(name))
    .map((name) => `${folder}/${name}`);
  assert.notEqual(files.length, 0, `${folder} holds nothing to check; run npm run build`);
  return files.flatMap((file) => check(join(project, file)).map((finding) => `${file}: ${finding}`)).sort();
}

/** An excuse that is no longer needed fails too, so that none outlives its code. */
const excusedIn = (folder: string) =>
  Object.keys(EXCUSED)
    .filter((finding) => finding.startsWith(`${folder}/`))
    .sort();

describe('nothing newer than Linux 5.7', () => {
  it('is in the built BPF objects', function () {
    needs(this, HELPER_HEADER);
    assert.deepEqual(findings('dist/bpf', /\.o$/, checkObject), excusedIn('dist/bpf'));
  });

  it('is in their source', () => {
    const check = (path: string) => checkC(readFileSync(path, 'utf8'));
    assert.deepEqual(findings('bpf', /\.[ch]$/, check), excusedIn('bpf'));
  });

  it('is in the loader', () => {
    const check = (path: string) => checkLoader(readFileSync(path, 'utf8'));
    assert.deepEqual(findings('src/kernel', /\.ts$/, check), excusedIn('src/kernel'));
  });
});
