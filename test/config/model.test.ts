import assert from 'node:assert/strict';
import { toConfJson } from '../../src/config/index.js';
import {
  assertRefused,
  assertRoundTrip,
  FULL,
  hex,
  IV,
  KEY,
  parse,
  serviceOf,
  withService,
} from './helpers.js';

const sidsOf = (service) =>
  service.servers.map((server) =>
    server.sids.map(({ configId, sid }) => `${configId}:${sid.toString('hex')}`),
  );

describe('conf.json', () => {
  it("takes a server's address in place of its object", () => {
    const addresses = ['192.0.2.21:8443', 'web.example.com'];
    assert.deepEqual(
      serviceOf({ servers: addresses }),
      serviceOf({ servers: addresses.map((address) => ({ address })) }),
    );
    assertRefused(withService({ servers: ['192.0.2.21:0'] }), 'services[0].servers[0].address', /port/);
  });

  it('takes an address for metrics', () => {
    const { config } = parse(withService({}, { metrics: '[::1]:9464' }));
    assert.equal(config.metrics, '[::1]:9464');
    assertRoundTrip(config);
    for (const metrics of ['9464', '0:9464', 9464])
      assertRefused(withService({}, { metrics }), 'metrics', /not a host and a port/);
  });

  it('fills in every default', () => {
    assert.deepEqual(parse(withService({ listen: ':443' })), {
      warnings: [],
      config: {
        tableSize: 262144,
        services: [
          {
            name: ':443',
            listen: [
              { address: '0.0.0.0', port: 443 },
              { address: '::', port: 443 },
            ],
            protocols: ['quic'],
            forward: 'nat',
            replyTo: 'auto',
            proxyProtocol: false,
            cidFormat: 'ietf',
            cidConfigs: [],
            servers: [
              { name: '192.0.2.21', address: '192.0.2.21', sids: [], weight: 1, backup: false, down: false },
            ],
            idleTimeoutMs: 300_000,
            learnCids: { cidLength: 8, search: 1000 },
            tunnel: { port: 6080, sources: [] },
            health: { intervalMs: 1000, rise: 2, fall: 3 },
          },
        ],
      },
    });
  });

  it('reads every setting', () => {
    const { config, warnings } = parse(FULL);
    const [web, tunnelled] = config.services;
    assert.deepEqual(warnings, []);
    assert.deepEqual([config.tableSize, config.natPorts], [131072, { first: 20000, last: 29999 }]);
    assert.deepEqual(config.announce, { table: 100, withdrawMs: 500 });
    assert.deepEqual(web.cidConfigs, [
      { format: 'ietf', id: 0, encoding: 'clear', sidLength: 2, nonceLength: 6, extraLength: 1 },
      {
        format: 'ietf',
        id: 1,
        encoding: 'four-pass',
        sidLength: 3,
        nonceLength: 4,
        extraLength: 0,
        key: hex(KEY),
      },
    ]);
    assert.deepEqual(sidsOf(web), [
      ['0:0001', '1:ed793a'],
      ['0:0002', '0:00ff'],
    ]);
    assert.deepEqual(
      [web.idleTimeoutMs, web.learnCids],
      [90_000, { cidLength: 18, isStated: true, search: 1000 }],
    );
    assert.deepEqual(web.health, {
      intervalMs: 250,
      rise: 2,
      fall: 5,
    });
    assert.deepEqual(web.retry, {
      mode: 'auto',
      token: {
        format: 'shared-state',
        keys: [{ seq: 3, key: hex(KEY), iv: hex(IV) }],
        hostKeys: [],
        lifetimeSeconds: 10,
      },
      auto: { onRate: 500, offRate: 250 },
      withoutAgent: 'forward',
      otherVersions: { policy: 'allow', versions: [0xff00001c, 7] },
    });
    assert.deepEqual(tunnelled.tunnel, {
      port: 7000,
      sources: [
        { address: '203.0.113.0', length: 24 },
        { address: '2001:db8:5::1', length: 128 },
      ],
    });
    assert.deepEqual([tunnelled.health, tunnelled.learnCids], [undefined, undefined]);
    assert.deepEqual(tunnelled.retry.token.hostKeys, [hex(KEY + KEY)]);
    assertRoundTrip(config);
  });

  it('is written back without defaults, unless they are asked for', () => {
    const { config } = parse(withService());
    assert.deepEqual(toConfJson(config), withService());
    assert.equal(toConfJson(config, { explicit: true }).services[0].idle_timeout, '5m');
  });

  it('allows exactly the 120 pairs of lengths of the draft', () => {
    const accepted = [];
    for (let sid = 0; sid <= 20; sid++) {
      for (let nonce = 0; nonce <= 20; nonce++) {
        try {
          const cid_configs = [{ conf_id: 6, sid_len: sid, nonce_len: nonce, key: KEY }];
          accepted.push(serviceOf({ cid_configs }).cidConfigs[0]);
        } catch (error) {
          assert.equal(error.exitCode, 2);
        }
      }
    }
    assert.equal(accepted.length, 120);
    for (const { sidLength, nonceLength, encoding } of accepted) {
      assert.ok(sidLength >= 1 && nonceLength >= 4 && sidLength + nonceLength <= 19);
      assert.equal(encoding, sidLength + nonceLength === 16 ? 'single-pass' : 'four-pass');
    }
  });

  for (const [cid_format, settings, encoding, nonceLength] of [
    ['nginx-quic-lb', { sid_len: 19 }, 'clear', 0],
    ['nginx-quic-lb', { sid_len: 3, nonce_len: 4, key: KEY }, 'four-pass-draft11', 4],
    ['nginx-quic-lb', { sid_len: 3, nonce_len: 13, key: KEY }, 'single-pass', 13],
    ['nginx-quic-lb', { route_mode: 'block_cipher', sid_len: 14, key: KEY }, 'single-pass', 2],
    ['draft-07', { route_mode: 'plaintext', sid_len: 1 }, 'clear', 0],
    ['draft-07', { route_mode: 'stream_cipher', sid_len: 2, nonce_len: 14, key: KEY }, 'three-pass', 14],
    ['draft-07', { route_mode: 'block_cipher', sid_len: 5, key: KEY }, 'single-pass', 11],
  ]) {
    it(`reads ${cid_format} with ${settings.sid_len} + ${nonceLength} octets as ${encoding}`, () => {
      const { config } = parse(withService({ cid_format, cid_configs: [{ conf_id: 2, ...settings }] }));
      const [read] = config.services[0].cidConfigs;
      assert.deepEqual([read.encoding, read.nonceLength], [encoding, nonceLength]);
      assertRoundTrip(config);
    });
  }

  it('lets a plain sid serve every config of its length', () => {
    const cid_configs = [2, 3, 2].map((sid_len, conf_id) => ({ conf_id, sid_len, nonce_len: 4 }));
    const service = serviceOf({ cid_configs, servers: [{ address: '192.0.2.21', sid: '0001' }] });
    assert.deepEqual(sidsOf(service), [['0:0001', '2:0001']]);
  });

  it("lets mvfst's server ID serve every version that it fits", () => {
    const servers = ['400', '012345', '01000000'].map((sid, index) => ({
      address: `192.0.2.${21 + index}`,
      sid,
    }));
    const { config } = parse(withService({ cid_format: 'mvfst', servers }));
    const [service] = config.services;
    assert.deepEqual(
      service.cidConfigs.map((each) => each.encoding),
      ['mvfst-v1', 'clear', 'clear'],
    );
    assert.deepEqual(sidsOf(service), [
      ['1:0400', '2:000400', '3:00000400'],
      ['2:012345', '3:00012345'],
      ['3:01000000'],
    ]);
    assertRoundTrip(config);
  });

  it("takes msquic's server ID from the IPv4 address", () => {
    const servers = [
      { address: '192.0.2.21' },
      { address: '192.0.2.22', sid: '01000000' },
      { address: '192.0.2.23', sid: [] },
    ];
    const { config } = parse(withService({ cid_format: 'msquic', servers }));
    assert.deepEqual(sidsOf(config.services[0]), [['0:c0000215'], ['0:01000000'], []]);
    assertRoundTrip(config);
  });

  it('lets a specific address overlap a wildcard', () => {
    const services = [':443', '192.0.2.10:443'].map((listen) => withService({ listen }).services[0]);
    assert.equal(parse({ services }).config.services.length, 2);
  });

  it('lets nat change family and port, and reach loopback', () => {
    const service = serviceOf({ listen: '[2001:db8::10]:443', servers: [{ address: '127.0.0.1:8443' }] });
    assert.equal(service.servers[0].port, 8443);
  });

  it('drops Initials without an agent for no-shared-state, which needs no key', () => {
    const { config, warnings } = parse(withService({ retry: { token_format: 'no-shared-state' } }));
    assert.deepEqual([config.services[0].retry.withoutAgent, warnings], ['drop', []]);
  });

  for (const [what, document, pattern] of [
    [
      'tokens bound to an address that nat hides',
      withService({ retry: { keys: [{ seq: 0, key: KEY, iv: IV }] } }),
      /retry: .*never sees/,
    ],
    [
      'a server without a sid',
      withService({ cid_configs: [{ conf_id: 0, sid_len: 1, nonce_len: 4 }] }),
      /servers\[0\]: .*no sid/,
    ],
    [
      'servers that are all down',
      withService({ servers: [{ address: '192.0.2.21', down: true }] }),
      /every server is down/,
    ],
    ['tunnel settings without a tunnel', withService({ tunnel: { port: 1 } }), /tunnel.port: .*no effect/],
    [
      'an announced wildcard',
      withService({ listen: ':443' }, { announce: { table: 9 } }),
      /cannot be announced/,
    ],
  ]) {
    it(`warns of ${what}`, () => {
      const { warnings } = parse(document);
      assert.equal(warnings.length, 1);
      assert.match(warnings[0], pattern);
    });
  }
});
