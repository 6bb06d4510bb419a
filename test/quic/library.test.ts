import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { appendFileSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect, promisify } from 'node:util';
import * as library from '../../src/index.js';
import { hex, ietfConfig } from './cid-configs.js';

const { CidGenerator, decodeCid, loadServer, NonceFile } = library;
const KEY = '8f95f09245765f80256934e50c66207f';
const SERVICES = [
  {
    name: 'web',
    listen: '192.0.2.10:443',
    cid_configs: [
      { conf_id: 1, sid_len: 2, nonce_len: 4, key: KEY },
      { conf_id: 0, sid_len: 2, nonce_len: 6 },
    ],
    servers: [
      { name: 'one', address: '192.0.2.21:8443', sid: '0001' },
      { name: 'two', address: '192.0.2.22', sid: ['0002', '0003'] },
    ],
    retry: { token_format: 'no-shared-state', keys: [{ seq: 0, key: KEY, iv: KEY.slice(0, 24) }] },
  },
  { name: 'plain', listen: '192.0.2.11:443', forward: 'l2', servers: [{ address: '192.0.2.22' }] },
];

/** Runs a module that imports the built package by its name, as a user's program does. */
async function runAsUser(source, ...options) {
  const argv = [...options, '--input-type=module', '--eval', source];
  return (await promisify(execFile)(process.execPath, argv, { cwd: new URL('../..', import.meta.url) }))
    .stdout;
}

describe('the library', () => {
  let folder, conf;
  before(() => {
    folder = mkdtempSync(join(tmpdir(), 'quiclb-'));
    writeFileSync((conf = join(folder, 'conf.json')), JSON.stringify({ services: SERVICES }));
  });
  after(() => rmSync(folder, { recursive: true }));

  it('exports what docs/reference/library.md documents, and no more', () => {
    const page = readFileSync(new URL('../../docs/reference/library.md', import.meta.url), 'utf8');
    const table = page.slice(page.indexOf('## Exports'));
    const documented = [...table.matchAll(/^\| `(?:new )?(\w+)/gm)].map(([, name]) => name);
    assert.deepEqual(Object.keys(library).sort(), documented.sort());
  });

  it('works where no native module can load', async () => {
    const source = `
      Object.defineProperty(process, 'platform', { value: 'darwin' });
      const { loadServer } = await import('quiclb-xdp');
      const { cids } = await loadServer(${JSON.stringify(conf)}, { server: 'one' });
      console.log(cids.next().length);
      await import('koffi').then((koffi) => koffi.default.load(null)).catch(() => console.log('no koffi'));`;
    const hook = `export const resolve = (name, context, next) => name === 'koffi' ? Promise.reject(new Error(name)) : next(name, context)`;
    const asUrl = (text) => `data:text/javascript,${encodeURIComponent(text)}`;
    const register = asUrl(
      `import { register } from 'node:module'; register(${JSON.stringify(asUrl(hook))})`,
    );
    assert.equal(await runAsUser(source, '--no-addons', '--import', register), '7\nno koffi\n');
  });

  describe('loadServer', () => {
    const issued = async (options) => {
      const { cids, cidConfigs } = await loadServer(conf, options);
      const { config, sid } = decodeCid(cidConfigs, cids.next());
      return [config.id, sid.toString('hex')];
    };

    it('finds a server by name, address or SID, and uses the first config', async () => {
      for (const options of [
        { server: 'one' },
        { server: '192.0.2.21' },
        { server: '192.0.2.21:8443' },
        { sid: '00:01' },
      ]) {
        assert.deepEqual(await issued(options), [1, '0001']);
      }
      assert.deepEqual(await issued({ server: 'two', sid: '0003', configId: 0 }), [0, '0003']);
      assert.deepEqual(await issued({ server: '192.0.2.22:443', service: '192.0.2.10' }), [1, '0002']);
    });

    it('says what there is to choose from', async () => {
      await assert.rejects(issued({ server: 'three' }), {
        message: /no server is called "three"/,
        remedy: /"one", "two"/,
      });
      await assert.rejects(issued({ server: '192.0.2.22' }), {
        message: /more than one/,
        remedy: /"web".*"plain"/,
      });
      await assert.rejects(issued({ server: 'one', sid: '0002' }), /no server is called "one" and has/);
      await assert.rejects(issued({ server: 'one', configId: 5 }), { remedy: /0001 in config 1/ });
      await assert.rejects(issued(undefined), /no server was named/);
    });

    it('says where to listen', async () => {
      assert.deepEqual((await loadServer(conf, { server: 'one' })).listen, [
        { address: '192.0.2.21', port: 8443 },
      ]);
      assert.deepEqual((await loadServer(conf, { server: '192.0.2.22', service: 'plain' })).listen, [
        { address: '192.0.2.11', port: 443 },
        { address: '192.0.2.22', port: 443 },
      ]);
    });

    it('marks the CIDs of a service without configs as unroutable', async () => {
      const { cids, sid, tokens } = await loadServer(conf, { server: '192.0.2.22', service: 'plain' });
      assert.deepEqual([cids.next()[0], cids.length, sid, tokens], [0xef, 16, undefined, undefined]);
    });

    it('shows no key when its result is logged', async () => {
      const setup = await loadServer(conf, { server: 'one' });
      assert.doesNotMatch(inspect(setup, { depth: null }), /8f 95 f0/);
      assert.doesNotMatch(JSON.stringify(setup), /143,149,240/);
    });
  });

  describe('a nonce file', () => {
    it('gives processes that start together different blocks of one count', async () => {
      const path = join(folder, 'shared');
      const source = `
        import { NonceFile } from 'quiclb-xdp';
        const file = new NonceFile(${JSON.stringify(path)});
        for (let i = 0; i < 50; i++) {
          const { seed, first } = file.lease();
          console.log(seed.toString('hex'), Number(first) / 65536);
        }`;
      const outputs = await Promise.all([1, 2, 3].map(() => runAsUser(source)));
      const leases = outputs
        .join('')
        .trim()
        .split('\n')
        .map((line) => line.split(' '));
      assert.equal(new Set(leases.map(([seed]) => seed)).size, 1);
      assert.deepEqual(
        leases.map(([, block]) => Number(block)).sort((a, b) => a - b),
        [...Array(150).keys()],
      );
      assert.equal(statSync(path).mode & 0o777, 0o600);
    });

    it("carries the count over a restart, and past another worker's block", async () => {
      const options = { server: 'one', nonceFile: join(folder, 'restart') };
      const [first, second] = [await loadServer(conf, options), await loadServer(conf, options)];
      const nonce = ({ cids, cidConfigs }) => decodeCid(cidConfigs, cids.next()).nonce.readUInt32BE();
      const start = nonce(first);
      assert.equal(nonce(second), (start + 65536) % 2 ** 31);
      for (let i = 1; i < 65536; i++) first.cids.next();
      assert.equal(nonce(first), (start + 2 * 65536) % 2 ** 31);
    });

    it('goes on after a torn write', () => {
      const path = join(folder, 'torn');
      const file = new NonceFile(path);
      const before = file.lease();
      appendFileSync(path, 'quiclb');
      assert.deepEqual([file.lease().first, file.lease().first], [before.end, 2n * before.end]);
    });

    it('leaves any other file as it is', () => {
      const text = readFileSync(conf, 'utf8');
      const generator = (path) => () => new CidGenerator(ietfConfig(1, 4), hex('01'), new NonceFile(path));
      assert.throws(generator(conf), /not a nonce file/);
      assert.throws(generator(join(folder, 'absent', 'nonces')), /cannot reserve nonces/);
      assert.equal(readFileSync(conf, 'utf8'), text);
    });
  });
});
