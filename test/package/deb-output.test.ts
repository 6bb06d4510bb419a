import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { projectRoot } from '../../testbed/project.js';
import { inScratchFolder } from '../config/helpers.js';
import { needs } from '../support/needs.js';

describe('OUTPUT=dir packaging/deb/build.sh', () => {
  inScratchFolder();

  it('compiles the BPF programs to where it packages them from', function () {
    needs(this, 'clang', 'dpkg-deb', 'npm');
    for (const path of ['bpf', 'scripts', 'packaging']) cpSync(projectRoot + path, path, { recursive: true });
    // A checkout that builds one small program, installs nothing, and stops before it packages.
    const build = 'sh scripts/build-bpf.sh bpf/relay/relay.bpf.c';
    writeFileSync('package.json', JSON.stringify({ scripts: { build } }));
    mkdirSync('node_modules');
    writeFileSync('node_modules/.package-lock.json', '');
    writeFileSync('scripts/setup.sh', '');
    writeFileSync('scripts/fetch-node.sh', 'exit 9');

    const { status } = spawnSync('bash', ['packaging/deb/build.sh'], {
      env: { ...process.env, OUTPUT: 'dir' },
    });
    assert.deepEqual([status, existsSync('dist/bpf/relay.bpf.o'), existsSync('dir')], [9, true, false]);
  });
});
