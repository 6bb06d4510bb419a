import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadConfig } from '../../src/config/index.js';
import { sharedFile } from '../support/needs.js';
import { assertRoundTrip, hex, inScratchFolder, KEY, save } from './helpers.js';
import { nginxConf, PLAINTEXT, readNginx } from './nginx-helpers.js';

describe("nginx-quic-lb's JSON file", () => {
  inScratchFolder();
  const read = (entries, servers) => (save('lb.json', entries), readNginx(nginxConf({ servers })));
  const cipher = (route_ctx) => ({
    conf_id: 1,
    route_mode: 'stream_cipher',
    route_ctx: { sid_len: 2, nonce_len: 4, ...route_ctx },
  });
  const tokenKey = (seq, settings) => ({
    retry_key_seq: seq,
    retry_token_key: 'sixteen  letters',
    retry_token_iv_material: 'twelve chars',
    ...settings,
  });
  const retrying = (conf_id, retry_mode, keys, settings) => ({
    ...PLAINTEXT,
    conf_id,
    retry_service_ctx: { retry_method: 'shared_state', retry_mode, retry_token_enc_info: keys, ...settings },
  });
  const sidsOf = ({ servers }) =>
    servers.map(({ sids }) => sids.map(({ configId, sid }) => `${configId}:${sid}`).join());

  it('holds keys as text or hex', async () => {
    const keyOf = async (context) => (await read([cipher(context)])).service.cidConfigs[0].key;
    assert.deepEqual(await keyOf({ enc_key: ' spaces count!! ' }), Buffer.from(' spaces count!! '));
    assert.deepEqual(await keyOf({ ENC_KEY: KEY, Use_Hex: true }), hex(KEY));
    await assert.rejects(
      keyOf({ enc_key: KEY }),
      /\[0\].route_ctx.enc_key: this has 32 octets, not 16[^]*use_hex/,
    );
    await assert.rejects(
      keyOf({ enc_key: 'ab', use_hex: true }),
      /\[0\].route_ctx.enc_key: this has 2 hex digits/,
    );
    await assert.rejects(keyOf({}), /needs a key/);
  });

  it('may hold stray keys, but not misspelt ones', async () => {
    assert.match((await read([{ ...PLAINTEXT, comment: 'x' }])).warnings.join(), /\[0\].comment: ignored/);
    await assert.rejects(read([{ ...PLAINTEXT, retry_servce_ctx: {} }]), /Did you mean "retry_service_ctx"/);
  });

  it('gives each config the SIDs of its length', async () => {
    const entries = [PLAINTEXT, { conf_id: 2, route_mode: 'plaintext', sid_len: 3 }];
    const { service, warnings } = await read(
      entries,
      'server 192.0.2.21:1 sid=ab; server 192.0.2.22:1 sid=cde;',
    );
    assert.deepEqual([sidsOf(service), warnings], [['0:ab', '2:cde'], []]);
  });

  it('goes by the SIDs where sid_len disagrees, as the original does', async () => {
    const { service, warnings } = await read(
      [PLAINTEXT],
      'server 192.0.2.21:1 sid=n1:443; server 192.0.2.22:1 sid=n10:443;',
    );
    assert.deepEqual(sidsOf(service), ['0:n1:443', '0:n10:44']);
    assert.match(warnings.join(), /first 6 octets/);
    await assert.rejects(
      read([PLAINTEXT], 'server 192.0.2.21:1 sid=web1; server 192.0.2.22:1 sid=web10;'),
      /also that of/,
    );

    const [config] = (await read([cipher({ sid_len: 3, enc_key: KEY, use_hex: true })])).service.cidConfigs;
    assert.deepEqual([config.sidLength, config.nonceLength], [2, 5]);
  });

  it('gives one Retry setting from the active entries', async () => {
    const { config, service } = await read([
      retrying(0, 'inactive', [tokenKey(9)]),
      retrying(1, 'active', [tokenKey(200, { retry_token_life_time: 30 }), tokenKey(1)]),
      retrying(2, 'active', [tokenKey(1)]),
    ]);
    const { mode, token } = service.retry;
    assert.deepEqual([mode, token.format, token.lifetimeSeconds], ['active', 'nginx-quic-lb', 30]);
    assert.deepEqual(
      token.keys.map(({ seq, key, iv }) => `${seq}/${key}/${iv}`),
      ['200/sixteen  letters/twelve chars', '1/sixteen  letters/twelve chars'],
    );
    assertRoundTrip(config);
  });

  it('is refused where Retry is active and cannot work', async () => {
    const other = tokenKey(0, { retry_token_key: 'another 16 chars' });
    await assert.rejects(
      read([retrying(0, 'active', [tokenKey(0)]), retrying(1, 'active', [other])]),
      /also has the number 0/,
    );
    await assert.rejects(
      read([retrying(0, 'active', [tokenKey(0)], { retry_method: 'no_state' })]),
      /never implemented/,
    );
    await assert.rejects(
      read([retrying(0, 'active', undefined, { retry_token_key: KEY })]),
      /cannot serve QUIC v1/,
    );
  });

  it('is found near nginx.conf when it is not in the working directory', async () => {
    save('prefix/lb.json', [PLAINTEXT]);
    const { warnings } = await loadConfig(save('prefix/conf/nginx.conf', nginxConf()));
    assert.match(warnings.join(), /"prefix\/lb.json" is used/);
  });
});

describe("nginx-quic-lb's published samples", () => {
  const home = process.cwd();
  afterEach(() => process.chdir(home));
  const load = (context, year, file) => {
    process.chdir(sharedFile(context, `samples/nginx-quic-lb-${year}`));
    return loadConfig(file);
  };

  for (const [year, file, servers, firstSid, proxyProtocol, retryMode] of [
    [2020, 'conf/quic_lb.conf', 2, Buffer.from('127.0.0.1:8443'), false, undefined],
    [2022, 'example/plaintext/quic_lb_plaintext.conf', 5, Buffer.from('127.0.0.1:8443'), false, 'inactive'],
    [
      2022,
      'example/proxy_protocol/quic_lb_proxy_protocol.conf',
      5,
      Buffer.from('127.0.0.1:8443'),
      true,
      'inactive',
    ],
    [2022, 'example/retry_service/quic_lb_retry_on.conf', 5, Buffer.from('127.0.0.1:9443'), false, 'active'],
    [
      2022,
      'example/Interoperability_wtih_ngtcp2/quic_lb_ngtcp2.conf',
      5,
      hex('11223344556677'),
      false,
      'inactive',
    ],
  ]) {
    it(`${file} loads as it is, and its import is an equal model`, async function () {
      const { config } = await load(this, year, file);
      const [service] = config.services;
      assert.deepEqual(service.servers[0].sids, [{ configId: 0, sid: firstSid }]);
      assert.deepEqual(
        [
          service.name,
          service.servers.length,
          service.idleTimeoutMs,
          service.proxyProtocol,
          service.retry?.mode,
        ],
        ['0.0.0.0:8001', servers, 10_000, proxyProtocol, retryMode],
      );
      assertRoundTrip(config);
    });
  }

  describe('the cipher sample', () => {
    inScratchFolder();
    const file = 'example/stream_cipher/quic_lb_streamer_cipher.conf';

    it('gets an error that names its wrong path', async function () {
      await assert.rejects(load(this, 2022, file), /cannot read "quic_lb\/conf\/conf_streamer_cipher.json"/);
    });

    it('loads once the file is at that path, and its import is an equal model', async function () {
      const folder = sharedFile(this, 'samples/nginx-quic-lb-2022');
      save(
        'quic_lb/conf/conf_streamer_cipher.json',
        readFileSync(join(folder, 'example/stream_cipher/conf_streamer_cipher.json')),
      );
      const { config } = await loadConfig(join(folder, file));
      const [{ encoding, sidLength, nonceLength }] = config.services[0].cidConfigs;
      assert.deepEqual([encoding, sidLength, nonceLength], ['four-pass-draft11', 3, 4]);
      assertRoundTrip(config);
    });
  });
});
