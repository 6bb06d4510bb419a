// Packs the built checkout, and uses the tarball as a host without a compiler would.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { deadLinks } from './links.js';
import { needs } from '../support/needs.js';
import { Network, Process, projectRoot } from '../../testbed/netns.js';
import { createSite, download, PEER_TOOLS, startServer } from '../../testbed/peers.js';

const MAX_TARBALL_BYTES = 2_500_000;
const CONFIG = {
  services: [
    {
      listen: '192.0.2.10:443',
      cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 6 }],
      servers: [{ name: 'web-1', address: '192.0.2.21:8443', sid: '0a01' }],
    },
  ],
};

const CONSUMER = `
import { loadServer } from 'quiclb-xdp';
import { joinWorkers, type Worker } from 'quiclb-xdp/workers';

const { cids } = await loadServer('conf.json', { server: 'web-1' });
const cid: Buffer = cids.next();
console.log(cid.subarray(1, 3).toString('hex'), typeof joinWorkers);

export async function misuse(): Promise<Worker> {
  // @ts-expect-error a CID is not text
  cids.next() satisfies string;
  // @ts-expect-error a worker has a number
  return joinWorkers('conf.json', { server: 'web-1', worker: 'first' });
}
`;

const which = (name) => execFileSync('sh', ['-c', `command -v ${name}`], { encoding: 'utf8' }).trim();
const inProject = (folder) => fs.readdirSync(join(projectRoot, folder), { recursive: true }).map(String);

describe('the tarball', function () {
  this.timeout(600_000);
  let folder, packed, barePath, net;

  /** Arguments for `env` that run a command with only Node, npm and a shell on the PATH. */
  const bare = (...argv) => [`PATH=${barePath}`, ...argv];
  const run = (...argv) => new Process(['env', ...bare(...argv)], { cwd: folder }).succeeded();
  const program = () => join(folder, 'node_modules/.bin/quiclb-xdp');

  before(async function () {
    needs(this, 'npm');
    folder = fs.mkdtempSync(join(tmpdir(), 'quiclb-package-'));
    const pack = ['npm', 'pack', '--json', '--ignore-scripts', '--pack-destination', folder];
    [packed] = JSON.parse((await new Process(pack, { cwd: projectRoot }).succeeded()).stdout);

    barePath = join(folder, 'bin');
    fs.mkdirSync(barePath);
    fs.symlinkSync(process.execPath, join(barePath, 'node'));
    for (const name of ['npm', 'sh']) fs.symlinkSync(which(name), join(barePath, name));
    fs.writeFileSync(join(folder, 'package.json'), JSON.stringify({ private: true, type: 'module' }));
    fs.writeFileSync(join(folder, 'conf.json'), JSON.stringify(CONFIG));
    await run('npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', `./${packed.filename}`);
  });

  afterEach(() => net?.close());
  after(() => folder && fs.rmSync(folder, { recursive: true, force: true }));

  it('holds the JavaScript, types, BPF objects, schema, units, manual and licence, and no build cache', () => {
    const modules = inProject('src').filter((name) => name.endsWith('.ts'));
    const programs = inProject('bpf').filter((name) => name.endsWith('.bpf.c'));
    const expected = [
      ...modules.flatMap((name) => ['.js', '.d.ts'].map((end) => `dist/${name.replace(/\.ts$/, end)}`)),
      ...programs.map((name) => `dist/bpf/${basename(name, '.c')}.o`),
      ...['docs', 'examples', 'packaging/container', 'packaging/kubernetes', 'schema', 'systemd'].flatMap(
        (top) =>
          inProject(top)
            .map((name) => `${top}/${name}`)
            .filter((path) => fs.statSync(join(projectRoot, path)).isFile()),
      ),
      'CHANGELOG.md',
      'LICENSE',
      'package.json',
    ];
    const paths = packed.files.map(({ path }) => path);
    const missing = expected.filter((path) => !paths.includes(path));
    // tsc leaves the output of a deleted source in a checkout that has been built before.
    const tolerated = /^(README\.md|dist\/.*\.(js|d\.ts))$/;
    const extra = paths.filter((path) => !expected.includes(path) && !tolerated.test(path));
    assert.deepEqual({ missing, extra }, { missing: [], extra: [] });
  });

  it('has all that its README and manual link to', () => {
    assert.deepEqual(deadLinks(join(folder, 'node_modules/quiclb-xdp')), []);
  });

  it('is of the version that the manifests for containers name', () => {
    const read = (name) => fs.readFileSync(join(projectRoot, 'packaging', name), 'utf8');
    assert.equal(/image: (.*)/.exec(read('container/compose.yaml'))[1], `quiclb-xdp:${packed.version}`);
    assert.equal(/newTag: (.*)/.exec(read('kubernetes/kustomization.yaml'))[1], packed.version);
  });

  it('is small', () => {
    assert.ok(packed.size < MAX_TARBALL_BYTES, `it has ${packed.size} bytes`);
  });

  it('prints its own version, not that of the project around it', async () => {
    assert.equal((await run(program(), '--version')).stdout, `${packed.version}\n`);
  });

  it('completes commands and options in bash', async () => {
    const script = `
      PATH=$PATH:$PWD/node_modules/.bin
      eval "$(SHELL=bash quiclb-xdp completion)"
      read -ra registration < <(complete -p quiclb-xdp)
      offer() {
        COMP_WORDS=(quiclb-xdp "$@") COMP_CWORD=$#
        "\${registration[-2]}"
        echo "\${COMPREPLY[*]}"
      }
      offer att
      offer attach eth0 --ones`;
    assert.equal((await run(which('bash'), '-c', script)).stdout, 'attach\n--oneshot\n');
  });

  it('gives a TypeScript project both entry points, with types', async () => {
    fs.writeFileSync(join(folder, 'server.ts'), CONSUMER);
    const tsc = join(projectRoot, 'node_modules/typescript/bin/tsc');
    const options =
      '--strict --module nodenext --target es2022 --lib es2022 --skipDefaultLibCheck --types node';
    await run('node', tsc, ...options.split(' '), 'server.ts');
    assert.equal((await run('node', 'server.js')).stdout, '0a01 function\n');
  });

  describe('in a test network', () => {
    let client, balancer, server;

    beforeEach(function () {
      needs(this, ...PEER_TOOLS, 'clang');
      net = new Network();
      const lan = net.bridge('lan');
      const plug = (name, last) => lan.connect(net.host(name), [`192.0.2.${last}/24`]).host;
      [client, balancer, server] = [plug('client', 2), plug('balancer', 10), plug('server', 21)];
    });

    const attach = (...environment) =>
      balancer.spawn('env', bare(...environment, program(), 'attach', 'eth0'), { cwd: folder });

    it('carries a download', async () => {
      const site = createSite(net);
      await startServer(server, site, { address: '192.0.2.21', port: 8443 });
      await attach().line('attached', { timeoutMs: 120_000 });
      await download(client, site, { address: '192.0.2.10' });
    });

    it('names the package to install when libbpf cannot be loaded, or is too old', async () => {
      const library = net.file('libbpf.so.1', '');
      const refuses = async (cause) => {
        const { status, stderr } = await attach(`LD_LIBRARY_PATH=${net.folder}`).exited;
        assert.match(stderr, cause);
        assert.match(stderr, /apt-get install libbpf1/);
        assert.equal(status, 1);
      };
      await refuses(/^quiclb-xdp: Cannot load libbpf\.so\.1/m);

      const source = net.file('old.c', 'unsigned libbpf_minor_version(void) { return 0; }');
      execFileSync('clang', ['-shared', '-nostdlib', '-o', library, source]);
      await refuses(/^quiclb-xdp: libbpf 1\.0 is too old/m);
    });
  });
});
