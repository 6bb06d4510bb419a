// The settings that splice TCP connections, or put a header on them.
import assert from 'node:assert/strict';
import { protocolsOf } from '../../src/config/service/checks.js';
import { datagramHeader, streamHeader } from '../../src/config/service/proxy.js';
import { summarise } from '../../src/config/write/summary.js';
import { assertRefused, assertRoundTrip, parse } from './helpers.js';

const conf = (settings: object) => ({
  services: [{ listen: '192.0.2.10:443', protocols: ['quic', 'tcp'], servers: ['192.0.2.21'], ...settings }],
});
const ROUTED = {
  routes: [{ server_name: 'example.com', group: 'a' }],
  servers: ['192.0.2.21', { address: '192.0.2.22', group: 'a' }],
};

describe('TCP in the configuration', () => {
  it('has a PROXY header by version, which datagrams share where they can', () => {
    for (const [written, onTcp, onDatagrams] of [
      ['v1', 'v1', undefined],
      [' V2', 'v2', 'v2'],
      [true, undefined, 'nginx-quic-lb'],
      ['off', undefined, undefined],
    ]) {
      const { config } = parse(conf({ proxy_protocol: written }));
      assert.deepEqual(
        [streamHeader, datagramHeader].map((of) => of(config.services[0])),
        [onTcp, onDatagrams],
      );
      assertRoundTrip(config);
    }
    assert.match(parse(conf({ proxy_protocol: true, protocols: 'tcp' })).warnings.join(), /no header on TCP/);
  });

  it('is guarded by a Retry that needs no keys without QUIC', () => {
    for (const protocols of [['tcp'], ['udp', 'tcp']]) {
      const { config, warnings } = parse(
        conf({ protocols, health: false, retry: { mode: 'auto', tcp: true } }),
      );
      assert.deepEqual(warnings, []);
      assert.match(
        summarise(config),
        /retry +auto \(on at 1000 SYNs a second, off under 500\), SYN cookies, forward/,
      );
      assertRoundTrip(config);
    }
  });

  it('reaches the servers in groups, except under direct return', () => {
    const [nat, l2] = ['nat', 'l2'].map((forward) => parse(conf({ ...ROUTED, forward })).config);
    assert.deepEqual(
      [nat, l2].map(({ services }) => protocolsOf(services[0], 'a')),
      [['quic', 'tcp'], ['quic']],
    );
    assert.match(
      summarise(l2),
      /TCP +connections go to the servers without a group, whatever their name: l2 cannot/,
    );
  });

  for (const [settings, field, cause] of [
    [{ proxy_protocol: 'v3' }, 'proxy_protocol', /"v1" or "v2"/],
    [{ proxy_protocol: 'v1', protocols: 'quic' }, 'proxy_protocol', /for TCP only/],
    [{ proxy_protocol: 'v2', forward: 'dnat' }, 'proxy_protocol', /for nat only/],
    [{ retry: { tcp: true }, protocols: 'tcp', forward: 'l2' }, 'retry.tcp', /can send no SYN cookie/],
    [{ retry: { tcp: true, token_format: 'no-shared-state' }, protocols: 'quic' }, 'retry.tcp', /has no TCP/],
    [{ ...ROUTED, protocols: 'tcp', forward: 'ipip' }, 'routes', /only QUIC can be routed/],
  ] as const) {
    it(`refuses ${JSON.stringify(settings)}`, () =>
      assertRefused(conf(settings), `services[0].${field}`, cause));
  }
});
