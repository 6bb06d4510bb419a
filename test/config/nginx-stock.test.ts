// The stream block of a stock nginx.
import assert from 'node:assert/strict';
import { formatEndpoint } from '../../src/config/values/address.js';
import { assertRoundTrip } from './helpers.js';
import { readNginx } from './nginx-helpers.js';

const read = (lines: string) => readNginx(`stream {\n${lines}\n}`);
const outline = ({ services }) =>
  services.map(({ listen, protocols }) => `${listen.map(formatEndpoint)} ${protocols}`);

const UPSTREAMS = `upstream web { server 192.0.2.21:443; } upstream api { server 192.0.2.22:443; }`;
const byName = (entries: string) =>
  `map $ssl_preread_server_name $pool { ${entries} } server { listen 443; ssl_preread on; proxy_pass $pool; }`;

describe("a stock nginx's stream block", () => {
  it('gives QUIC, DNS and TCP, in one service where they share an address', async () => {
    const { config, service, warnings } = await read(`
      upstream web { hash $remote_addr consistent; server 192.0.2.21:443 weight=2; server 192.0.2.22:443 backup; }
      server { listen 443 udp reuseport; listen [::]:443 udp; listen 443; proxy_pass web; proxy_timeout 1m; }
      server { listen 53 udp; proxy_pass 192.0.2.53:53; }
      server { listen 53; proxy_pass 192.0.2.53:53; }
      server { listen 5432 deferred; proxy_pass 192.0.2.54:5432; }`);
    assert.deepEqual(outline(config), [
      '0.0.0.0:443 quic,tcp',
      '[::]:443 quic',
      '0.0.0.0:53 udp,tcp',
      '0.0.0.0:5432 tcp',
    ]);
    assert.deepEqual(
      service.servers.map(({ weight, backup }) => [weight, backup]),
      [
        [2, false],
        [1, true],
      ],
    );
    assert.deepEqual([service.cidConfigs, service.idleTimeoutMs], [[], 60_000]);
    assert.ok(service.health);
    assert.doesNotMatch(warnings.join(), /nginx must go on/);
    assertRoundTrip(config);
  });

  it('has the PROXY header on TCP alone', async () => {
    const { config } = await read(`${UPSTREAMS} proxy_protocol on;
      server { listen 443 udp; proxy_pass web; proxy_protocol off; }
      server { listen 443; proxy_pass web; }
      server { listen 444; proxy_pass api; proxy_protocol off; }`);
    assert.deepEqual(outline(config), ['0.0.0.0:443 quic,tcp', '0.0.0.0:444 tcp']);
    assert.deepEqual(
      config.services.map(({ proxyProtocol }) => proxyProtocol),
      ['v1', false],
    );
    await assert.rejects(
      read(`server { listen 443 udp; proxy_pass 192.0.2.9:1;\nproxy_protocol on; }`),
      /:3:1: .*not supported on UDP/,
    );
  });

  it('follows in DNS the servers that have "resolve"', async () => {
    const { service, config } = await read(`resolver 192.0.2.53;
      upstream web {
        zone web 64k;
        server absent.example:8443 resolve weight=3 slow_start=30s;
        server example.com service=https resolve slow_start=30s;
        server 192.0.2.21:443 resolve slow_start=30s;
      }
      server { listen 443; proxy_pass web; }`);
    assert.deepEqual(
      service.lookups.map(({ type, domain, port, weight }) => [type, domain, port, weight]),
      [
        ['host', 'absent.example', 8443, 3],
        ['srv', '_https._tcp.example.com', undefined, undefined],
      ],
    );
    assert.deepEqual(
      [service.servers.map(({ name }) => name), service.slowStartMs],
      [['192.0.2.21:443'], 30_000],
    );
    assertRoundTrip(config);
  });

  it('makes routes of a map from the server name', async () => {
    const entries = `hostnames; default web; "" web; API.example.com api; .example.org api; www.example.org web; *.example.net 192.0.2.23:8443;`;
    const { service, config, warnings } = await read(`${UPSTREAMS} ${byName(entries)}`);
    assert.deepEqual(warnings, []);
    assert.deepEqual(
      service.routing.routes.map(({ serverNames, group }) => [serverNames, group]),
      [
        [['www.example.org'], undefined],
        [['api.example.com', 'example.org', '*.example.org'], 'api'],
        [['*.example.net'], '192.0.2.23:8443'],
      ],
    );
    assert.deepEqual(
      service.servers.map(({ group }) => group),
      [undefined, 'api', '192.0.2.23:8443'],
    );
    assertRoundTrip(config);
  });

  // The fault is on line 3.
  for (const [text, cause] of [
    ['server {\nlisten 443 ssl; proxy_pass web; }', /ending TLS/],
    ['server {\nlisten 443 proxy_protocol; proxy_pass web; }', /PROXY header from clients/],
    ['server { listen 443; proxy_pass web;\nlimit_conn zone 1; }', /not supported/],
    [
      'server { listen 443; ssl_preread on;\nproxy_pass $ssl_preread_server_name:443; }',
      /variable cannot choose/,
    ],
    [
      'map $ssl_preread_server_name $a { default web; } server { listen 443;\nproxy_pass $a; }',
      /ssl_preread on/,
    ],
    [byName('default web;\n~^api api;'), /regular expression/],
    [byName('\n*.example.com api;'), /without "hostnames;"/],
    [byName('hostnames;\nwww.* api;'), /not a host name/],
    [byName('\na.example.com apy;'), /no upstream "apy"/],
    [byName('default web;\na.example.com "";'), /leads to no upstream/],
    [byName('default web;\na.example.com 192.0.2.21:443;'), /is in "web" too/],
  ] as const) {
    it(`names the line of ${cause.source}, and imports the rest`, async () => {
      const { config, warnings } = await read(`${UPSTREAMS} ${text} server { listen 444; proxy_pass api; }`);
      assert.deepEqual(outline(config), ['0.0.0.0:444 tcp']);
      assert.equal(warnings.length, 1, warnings.join('\n'));
      assert.match(warnings[0], /^nginx.conf:3:1: .*not imported, so nginx must go on serving it/);
      assert.match(warnings[0], cause);
      await assert.rejects(read(`${UPSTREAMS} ${text}`), new RegExp(`:3:1: .*${cause.source}`));
    });
  }

  it('leaves to nginx the TCP that has other servers or addresses than the UDP on its port', async () => {
    for (const tcp of ['listen 443; proxy_pass api;', 'listen 192.0.2.10:443; proxy_pass web;']) {
      const { config, warnings } = await read(
        `${UPSTREAMS} server { listen 443 udp; proxy_pass web; } server {\n${tcp} }`,
      );
      assert.deepEqual(outline(config), ['0.0.0.0:443 quic']);
      assert.match(warnings.join(), /^nginx.conf:3:1: listen: not imported.* the UDP of line 2/);
    }
  });
});
