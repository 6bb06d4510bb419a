import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseConfig } from '../../src/config/index.js';
import { explainCid } from '../../src/library/explain.js';

const KEY = '8f95f09245765f80256934e50c66207f';
const CONF = JSON.stringify({
  services: [
    {
      name: 'web',
      listen: '192.0.2.10:443',
      cid_configs: [
        { conf_id: 0, sid_len: 3, nonce_len: 4, key: KEY },
        { conf_id: 1, sid_len: 2, nonce_len: 4 },
      ],
      servers: [{ name: 'web-1', address: '192.0.2.21:8443', sid: { 0: 'ed793a', 1: '0010' } }],
    },
    { name: 'plain', listen: '192.0.2.11:443', servers: [{ address: '192.0.2.30' }] },
  ],
});

describe('cid', () => {
  let folder;
  before(() => {
    folder = mkdtempSync(join(tmpdir(), 'quiclb-'));
    writeFileSync(join(folder, 'conf.json'), CONF, { mode: 0o600 });
  });
  after(() => rmSync(folder, { recursive: true }));

  const main = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
  const cid = (line) =>
    new Promise((resolve) =>
      execFile(
        process.execPath,
        [main, 'cid', ...line.split(' ')],
        { cwd: folder },
        (error, stdout, stderr) => resolve({ status: error?.code ?? 0, stdout, stderr }),
      ),
    );

  it("encodes the draft's vector", async () => {
    assert.deepEqual(await cid('encode web-1 --nonce ee080dbf'), {
      status: 0,
      stdout: '0720b1d07b359d3c\n',
      stderr: '',
    });
  });

  it('keeps hex that looks like a number', async () => {
    const { stdout } = await cid('encode --sid 0010 --nonce 00001e10 --json');
    assert.deepEqual(JSON.parse(stdout), {
      cid: '26001000001e10',
      service: 'web',
      server: 'web-1',
      conf_id: 1,
      sid: '0010',
    });
    assert.match((await cid('decode 26001000001e10')).stdout, /goes to +web-1/);
  });

  it('makes fresh CIDs that decode to their server', async () => {
    const cids = (await cid('encode 192.0.2.21 --count 3')).stdout.trim().split('\n');
    assert.equal(new Set(cids).size, 3);
    const { services } = JSON.parse((await cid(`decode ${cids[2]} --json`)).stdout);
    assert.deepEqual(
      services.map(({ server, unroutable }) => server?.name ?? unroutable),
      ['web-1', 'no_configs'],
    );
  });

  it('explains a CID as a capture shows it', async () => {
    const lines = [
      'service    web',
      'config     0 (ietf, four-pass)',
      'server ID  ed793a',
      'nonce      ee080dbf',
      'ignored    05',
      'goes to    web-1 (192.0.2.21:8443)',
      'because    it has this server ID in config 0',
    ];
    assert.equal((await cid('decode 07:20:B1:D0:7B:35:9D:3C:05')).stdout, `${lines.join('\n')}\n`);
  });

  it('explains each way of being unroutable', () => {
    const [web] = parseConfig(CONF).config.services;
    const reasons = {
      '0720b1': /3 octets, and config 0 needs 8/,
      '4720b1d07b359d3c': /config 2, and the service has only 0 and 1/,
      e720b1d07b359d3c: /config 7, which is reserved/,
      '0720b1d07b359d3d': /no server has this server ID in config 0.*key/,
    };
    for (const [text, why] of Object.entries(reasons))
      assert.match(explainCid(web, Buffer.from(text, 'hex')).why, why);
  });

  for (const [line, message] of Object.entries({
    'decode 072': /odd number/,
    'decode 07 --service nope': /no service.*\n.*"web", "plain"/,
    'encode web-1 --nonce 00': /config 0 takes 4/,
    'encode web-1 --count 0': /--count/,
    'encode 192.0.2.30': /cid_configs/,
    [`encode --sid ${KEY}`]: /server ID "<hidden>"/,
  })) {
    it(`refuses ${line}`, async () => {
      const { status, stdout, stderr } = await cid(line);
      assert.deepEqual([status, stdout], [2, '']);
      assert.match(stderr, message);
    });
  }
});
