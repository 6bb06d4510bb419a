import assert from 'node:assert/strict';
import { checksOf } from '../../src/config/service/checks.js';
import { summarise } from '../../src/config/write/summary.js';
import { assertRefused, assertRoundTrip, parse, withService } from './helpers.js';

describe('the settings of health probes', () => {
  for (const [health, probe] of [
    [{ probe: 'handshake' }, { type: 'handshake', alpn: ['h3'] }],
    [
      { probe: 'handshake', server_name: 'Bücher.example.', alpn: ['doq', 'h3'] },
      { type: 'handshake', serverName: 'xn--bcher-kva.example', alpn: ['doq', 'h3'] },
    ],
    [
      { probe: 'TCP', port: '22' },
      { type: 'tcp', port: 22 },
    ],
    [{ probe: 'http' }, { type: 'http', path: '/', tls: true }],
    [
      { probe: 'http', port: 8443, tls: true },
      { type: 'http', port: 8443, path: '/', tls: true },
    ],
    [
      { probe: 'http', port: 80, path: '/é t?a=%20' },
      { type: 'http', port: 80, path: '/%C3%A9%20t?a=%20', tls: false },
    ],
  ]) {
    it(`reads ${JSON.stringify(health)}`, () => {
      const { config } = parse(withService({ health }));
      assert.deepEqual(config.services[0].health.probe, probe);
      assertRoundTrip(config);
    });
  }

  for (const [health, name, pattern] of [
    [{ probe: 'handshak' }, 'probe', /Did you mean "handshake"/],
    [{ path: '/ready' }, 'path', /set "probe" to "http"/],
    [{ probe: 'tcp', alpn: 'h3' }, 'alpn', /the tcp probe has no alpn/],
    [{ probe: 'handshake', alpn: 'h3,doq' }, 'alpn', /a list such as/],
    [{ probe: 'http', path: 'ready' }, 'path', /slash/],
    [{ probe: 'http', path: '/\r\nHost: other' }, 'path', /one line/],
    ...['192.0.2.1', '*.example.com', 'example.com/x', 'example.com:443', 'https://example.com'].map(
      (server_name) => [{ probe: 'handshake', server_name }, 'server_name', /not a host name/],
    ),
  ]) {
    it(`refuses ${JSON.stringify(health)}`, () =>
      assertRefused(withService({ health }), `services[0].health.${name}`, pattern));
  }
});

describe('the checks of a server', () => {
  const [quic, both] = [['quic'], ['quic', 'tcp']];
  for (const [protocols, health, expected] of [
    [quic, {}, 'quic by version-negotiation'],
    [['tcp'], {}, 'tcp by tcp'],
    [['tcp'], { probe: 'tcp' }, 'tcp by tcp'],
    [['tcp'], { probe: 'tcp', port: 22 }, 'tcp by tcp, all by tcp'],
    [['tcp'], { probe: 'version-negotiation' }, 'tcp by tcp'],
    [both, { probe: 'handshake' }, 'quic by handshake, tcp by tcp'],
    [both, { probe: 'tcp' }, 'quic by version-negotiation, tcp by tcp, all by tcp'],
    [['udp'], { probe: 'dns' }, 'udp by dns'],
    [['udp', 'tcp'], { probe: 'http' }, 'tcp by tcp, all by http'],
    [quic, { probe: 'http' }, 'quic by version-negotiation, all by http'],
  ]) {
    it(`are ${expected}, for ${protocols} with ${JSON.stringify(health)}`, () => {
      const [service] = parse(withService({ protocols, health })).config.services;
      const checks = checksOf(service, {}).map(
        ({ protocol = 'all', probe }) => `${protocol} by ${probe.type}`,
      );
      assert.equal(checks.join(', '), expected);
    });
  }
});

describe('the summary of a service', () => {
  const summaryOf = (settings) => summarise(parse(withService(settings)).config);

  it('shows its probe', () => {
    assert.match(summaryOf({ health: { probe: 'handshake', alpn: 'doq' } }), /by handshake, alpn doq/);
  });

  it('shows its slow start', () => {
    assert.match(summaryOf({ slow_start: '90s' }), /slow start +90s/);
    assertRoundTrip(parse(withService({ slow_start: '90s' })).config);
  });

  it('says who can read a PROXY header, if it has one', () => {
    assert.match(summaryOf({ proxy_protocol: true }), /Only servers made for nginx-quic-lb.*nginx, Caddy/s);
    assert.doesNotMatch(summaryOf({}), /Caddy/);
  });
});
