import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { restoreConfig, storeConfig } from '../../src/balancer/stored-config.js';
import { parseConfig } from '../../src/config/index.js';
import { LIMITS } from '../../src/config/limits.js';
import { publishedAddresses } from '../../src/kubernetes/addresses/ownership.js';
import { admit } from '../../src/kubernetes/translate/admit.js';
import { protocolOf } from '../../src/kubernetes/translate/ports.js';
import { Translator } from '../../src/kubernetes/translate/translator.js';
import { HTTPS, secret, service, slice } from './objects.js';

const [VIP, KEY] = ['192.0.2.64', '000102030405060708090a0b0c0d0e0f'];
const PODS = slice({ a: '198.51.100.1', b: '198.51.100.2' });
const CIDS = [{ conf_id: 0, sid_len: 1, nonce_len: 6, key_file: 'cid.key' }];
const SECRET = secret({ 'cid.key': `${KEY}\n`, 'blocked.txt': '203.0.113.7\n', 'short.key': KEY.slice(2) });

/** Also checks that the agent and the commands could read the result back from the kernel. */
function translate(spec = {}, annotations = {}, { slices = [PODS], running = [], addresses = [VIP] } = {}) {
  const bundle = { service: service('web', spec, annotations, addresses), slices, secret: SECRET };
  const [translation] = new Translator((address) => address === VIP).translate(
    [bundle],
    publishedAddresses,
    running,
  );
  const config = { tableSize: 65536, services: translation.services };
  assert.deepEqual(restoreConfig(JSON.parse(JSON.stringify(storeConfig(config)))), config);
  return translation;
}

const serversOf = ({ services }) => services[0].servers.map(({ name, down }) => name + (down ? ' down' : ''));

describe("a Service's translation", () => {
  it('is the service that conf.json would give, with TCP and UDP of one port as one', () => {
    const fields = { slow_start: '30s', cid_configs: CIDS, deny: 'blocked.txt' };
    const { services, problem, warnings } = translate(
      { loadBalancerSourceRanges: [' 203.0.113.0/24'] },
      { config: fields },
    );
    const same = {
      ...{
        name: 'shop/web:443',
        listen: `${VIP}:443`,
        protocols: ['quic', 'tcp'],
        health: false,
        slow_start: '30s',
      },
      ...{
        allow: '203.0.113.0/24',
        deny: '203.0.113.7',
        cid_configs: [{ ...CIDS[0], key_file: undefined, key: KEY }],
      },
      servers: ['a', 'b'].map((name, at) => ({ name, address: `198.51.100.${at + 1}:8443`, sid: 'address' })),
    };
    assert.deepEqual(services, parseConfig(JSON.stringify({ services: [same] })).config.services);
    assert.deepEqual([problem, warnings], [undefined, []]);
  });

  it('takes a UDP port for QUIC by its appProtocol, its name or its number', () => {
    const kindOf = (fields) => protocolOf({ protocol: 'UDP', port: 5000, ...fields });
    const quic = [
      { port: 443 },
      { port: 853 },
      { name: 'http3' },
      { name: 'web-quic' },
      { appProtocol: 'example.com/h3' },
    ];
    const plain = [{}, { port: 53 }, { name: 'quick' }, { name: 'h323' }, { port: 443, appProtocol: 'udp' }];
    assert.deepEqual([...new Set(quic.map(kindOf)), ...new Set(plain.map(kindOf))], ['quic', 'udp']);
  });

  it("gives each family its own pods' addresses, and a port its own annotation", () => {
    const ports = [HTTPS[0], { name: 'dns', protocol: 'UDP', port: 53, targetPort: 'dns' }];
    const numbers = { https: 8443, dns: 5353 };
    const { services } = translate(
      { ports, ipFamilies: ['IPv6', 'IPv4'] },
      { config: { idle_timeout: '1m' }, 'config.53': '// Short.\n{ "idle_timeout": "5s", }' },
      {
        addresses: [VIP, '2001:db8::100'],
        slices: ['198.51.100.1', '2001:db8:a::1'].map((a) => slice({ a }, numbers)),
      },
    );
    assert.deepEqual(
      services.map(
        ({ name, idleTimeoutMs, servers: [{ address, port }] }) =>
          `${name} ${idleTimeoutMs} ${address} ${port}`,
      ),
      [
        'shop/web:443 60000 2001:db8:a::1 8443',
        'shop/web:443/ipv4 60000 198.51.100.1 8443',
        'shop/web:53 5000 2001:db8:a::1 5353',
        'shop/web:53/ipv4 5000 198.51.100.1 5353',
      ],
    );
  });

  it('keeps every endpoint, and gives new connections only to those that are ready and stay', () => {
    const slices = [
      slice({
        ready: ['198.51.100.1', { conditions: { ready: true } }],
        starting: ['198.51.100.2', { conditions: { ready: false } }],
        ending: ['198.51.100.3', { conditions: { ready: false, serving: true, terminating: true } }],
        published: ['198.51.100.4', { conditions: { ready: true, terminating: true } }],
        old: ['198.51.100.5', { conditions: { ready: false, terminating: true } }],
      }),
      slice({ heir: '198.51.100.5', ready: '198.51.100.6' }),
    ];
    for (const order of [slices, slices.toReversed()]) {
      const expected = [
        'ready',
        'starting down',
        'ending down',
        'published down',
        'heir',
        '198.51.100.6:8443',
      ];
      assert.deepEqual(serversOf(translate({}, {}, { slices: order })), expected);
    }
  });

  it('serves a Service that has no pods, and probes under join alone', () => {
    assert.deepEqual(translate({}, {}, { slices: [] }).services[0].servers, []);
    const [joined] = translate({}, { config: { forward: 'JOIN', tunnel: { key_file: 'cid.key' } } }).services;
    assert.deepEqual([joined.tunnel.keys, joined.health?.intervalMs], [[Buffer.from(KEY, 'hex')], 1000]);
  });

  it('leaves out, with a warning, what is no pod of its own or would loop', () => {
    const foreign = { targetRef: { kind: 'Pod', namespace: 'bank', name: 'vault' } };
    const strays = {
      b: ['198.51.100.2', foreign],
      c: ['198.51.100.3', { targetRef: undefined }],
      d: VIP,
      e: '127.0.0.1',
    };
    const translation = translate({}, {}, { slices: [slice({ a: '198.51.100.1', ...strays })] });
    assert.deepEqual([serversOf(translation), translation.warnings.length], [['a'], 4]);
  });

  it('lets the pod that runs keep its server ID in a clash', () => {
    const annotations = { config: { cid_configs: CIDS } };
    const { services: running } = translate({}, annotations, { slices: [slice({ old: '203.0.113.1' })] });
    const translation = translate({}, annotations, {
      running,
      slices: [slice({ new: '198.51.100.1', old: '203.0.113.1' })],
    });
    assert.deepEqual(serversOf(translation), ['old']);
    assert.match(translation.warnings[0], /^pod new is left out: .* server ID of old/);
  });

  it('warns of a key in the annotation, and does not show it', () => {
    const { warnings } = translate({}, { config: { forward: 'join', tunnel: { key: KEY } } });
    assert.deepEqual(
      warnings.map((text) => [/holds a key/.test(text), text.includes(KEY)]),
      [[true, false]],
    );
  });

  describe('of a bad Service', () => {
    const folder = mkdtempSync(join(tmpdir(), 'quiclb-'));
    const file = join(folder, 'cid.key');
    before(() => writeFileSync(file, KEY));
    after(() => rmSync(folder, { recursive: true }));

    const withKey = (key_file) => ({ cid_configs: [{ ...CIDS[0], key_file }] });
    const refused = [
      [withKey(file), /key_file: .* has no such entry/],
      [withKey('../bank/cid.key'), /has no such entry/],
      [withKey('constructor'), /has no such entry/],
      [withKey('short.key'), /holds neither 32 hex digits/],
      [{ deny: file }, /deny: .* has no such entry/],
      [{ deny: 'cid.key' }, /cid.key:1:1: this is not an address/],
      [{ retry: { token_format: 'nginx', host_key_file: file } }, /has no such entry/],
      [{ retry: { token_format: 'nginx' } }, /needs each server's host key/],
      [{ ' Servers': ['192.0.2.1:22'] }, /servers: a Service cannot set this/],
      [{ listen: '192.0.2.2:22' }, /listen: a Service cannot set this/],
      [{ name: 'bank/vault:443' }, /name: a Service cannot set this/],
      [{ tunnel: { PORT: 8472 } }, /tunnel.port: a Service cannot set this/],
      [{ tunnel: { source: '192.0.2.1' } }, /tunnel.source: a Service cannot set this/],
      [{ forward: 'dnat' }, /forward: dnat needs a set-up/],
      [{ health: { interval: 0.01 } }, /health.interval: a Service cannot probe so often/],
      [{ nat_source: '192.0.2.0/24' }, /unknown key "nat_source"/],
      [{ slow_strat: 1 }, /^quiclb-xdp\/config:1:2: slow_strat: unknown key.*Did you mean "slow_start"/s],
      ['slow_start: 30s', /^quiclb-xdp\/config:1:1: this is not a JSON value/],
      ['[]', /this is not a JSON object/],
    ].map(([config, cause]) => [{}, { config }, cause]);
    refused.push(
      [{}, { confg: {} }, /confg: unknown annotation/],
      [{}, { 'config.80': {} }, /config.80: unknown annotation/],
      [{ selector: undefined }, {}, /no selector/],
      [{ ports: [...HTTPS, { protocol: 'SCTP', port: 9 }] }, {}, /SCTP/],
      [{ ports: [HTTPS[0], { ...HTTPS[1], targetPort: 9443 }] }, {}, /different ports of the pods/],
    );

    for (const [spec, annotations, cause] of refused) {
      it(`says ${cause}, and keeps the settings that run`, () => {
        const { services, problem } = translate(spec, annotations);
        assert.deepEqual([services, problem?.reason], [[], 'Invalid']);
        assert.match(problem.message, cause);
        assert.ok(!problem.message.includes(KEY.slice(2)));

        const good = { config: { slow_start: 9 } };
        const slices = [
          slice({ c: '198.51.100.3' }, { https: 8443, 'https-udp': spec.ports?.[1].targetPort ?? 8443 }),
        ];
        const kept = translate(spec, annotations, { running: translate({}, good).services, slices });
        assert.deepEqual(
          kept.services,
          translate({}, good, { slices: [slice({ c: '198.51.100.3' })] }).services,
        );
      });
    }
  });

  it('is refused, though it is the older one, if it would take the room of another', () => {
    const [template] = translate().services;
    const sized = (name, count) => ({
      ...template,
      name: `shop/${name}:443`,
      servers: Array(count).fill(template.servers[0]),
    });
    const running = [sized('old', 1), sized('young', LIMITS.servers - 2)];
    const wanting = (count) =>
      admit(
        [sized('old', count), { ...running[1] }].map((each, at) => ({
          source: service(['old', 'young'][at]),
          services: [each],
          warnings: [],
        })),
        running,
      );
    assert.deepEqual(
      wanting(2).map(({ problem }) => problem),
      [undefined, undefined],
    );
    const [old, young] = wanting(3);
    assert.deepEqual([old.problem?.reason, young.problem], ['NoRoom', undefined]);
    assert.ok(old.services[0] === running[0] && young.services[0] === running[1]);
  });
});
