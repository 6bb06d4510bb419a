import assert from 'node:assert/strict';
import { statusText } from '../../src/cli/status/text.js';

const reclaimed = (under_30s, longer) => ({
  under_10s: 0,
  under_30s,
  under_60s: 0,
  under_120s: 0,
  longer,
  idle_ms: 20_000 * under_30s + 200_000 * longer,
});

const server = (name, packets, rest = {}) => ({
  name,
  address: '192.0.2.21',
  weight: 1,
  accepting: true,
  by_protocol: {},
  packets,
  bytes: 1000 * packets,
  reply_packets: 0,
  reply_bytes: 0,
  flows: packets / 10,
  ports: 0,
  reclaimed: reclaimed(0, 0),
  ...rest,
});

const status = (servers, rest = {}) => ({
  interfaces: [{ name: 'eth0', mode: 'native' }],
  generation: 3,
  config_file: '/etc/quiclb-xdp/conf.json',
  agent_running: true,
  handoffs: [],
  tables: [{ name: 'flows', capacity: 65536, used: 16384 }],
  services: [
    {
      name: 'web',
      listen: ['192.0.2.10:443'],
      protocols: ['quic'],
      forward: 'l2',
      retry: null,
      outcomes: {},
      drops: {},
      events: {},
      servers,
      ...rest,
    },
  ],
  other: { outcomes: { pass_other: 0 }, drops: {} },
});

describe('the text of status', () => {
  it('names the servers whose CIDs do not fit, and those behind dnat that never reply', () => {
    const servers = [
      server('a', 500, { reply_packets: 1, cid_mismatch: true }),
      server('b', 20),
      server('c', 10),
    ];
    const text = statusText(status(servers, { forward: 'dnat' }));
    assert.match(text, /warning +the connection IDs of a do not fit/);
    assert.match(text, /warning +no reply of b has come back/);
  });

  it('leaves out columns and breaks between words to fit a terminal', () => {
    const busy = server('web-1', 123_456_780, {
      reply_packets: 123_456_789,
      reply_bytes: 1e12,
      cid_mismatch: true,
    });
    const text = statusText(status([busy], { forward: 'nat' }), undefined, 80);
    assert.deepEqual(
      text.split('\n').filter((line) => line.length > 80),
      [],
    );
    assert.match(text, /SERVER +STATE +SHARE +PACKETS .*FLOWS\n {2}web-1 .* 12,345,678\n/);
    assert.match(text.replace(/\s+/g, ' '), /so clients that migrate are lost/);
  });

  it('says why and since when a server fails', () => {
    const health = (verdict, message, time) => ({
      health: { verdict, message, since: `2026-03-02T${time}.000Z` },
    });
    const servers = [
      server('a', 0, health('healthy', 'it answers', '09:00:00')),
      server('b', 0, health('unhealthy', 'a firewall rejects the probe', '09:20:41')),
      server('c', 0, health('healthy', 'it answers', '09:14:07')),
    ];
    assert.deepEqual(statusText(status(servers)).split('\n').slice(-2), [
      '  health     b is unhealthy since 2026-03-02 09:20:41 UTC: a firewall rejects the probe',
      '             2 servers answer, all since 2026-03-02 09:14:07 UTC',
    ]);
  });

  it('gives totals, and only the counters that have counted', () => {
    const counts = {
      outcomes: { forward_hash: 10, forward_cid: 3990, forward_flow: 0 },
      drops: { too_big: 2, gso: 0 },
    };
    assert.equal(
      statusText(
        status(
          [server('a', 3000), server('b', 1000, { drained: true, unhealthy: true, accepting: false })],
          counts,
        ),
      ),
      [
        'balancer on eth0 (native)',
        '  config     /etc/quiclb-xdp/conf.json, generation 3',
        '  agent      running',
        '  tables     flows 25.0% of 65,536 entries',
        '',
        'service web on 192.0.2.10:443, l2',
        '  SERVER          STATE               WEIGHT  SHARE  PACKETS  TRAFFIC  FLOWS',
        '  a (192.0.2.21)  up                       1  75.0%    3,000   3.0 MB    300',
        '  b (192.0.2.21)  drained, unhealthy       1  25.0%    1,000   1.0 MB    100',
        '  forwarded  cid 3,990, hash 10',
        '  dropped    too_big 2',
      ].join('\n'),
    );
  });

  it('gives rates and shares of the interval, and none for a server that is new or was replaced', () => {
    const before = status([server('a', 9000), server('b', 0), server('replaced', 500)], {
      drops: { gso: 10 },
    });
    const now = status([server('a', 9200), server('b', 600), server('replaced', 5), server('new', 70)], {
      drops: { gso: 30 },
    });
    const text = statusText(now, { status: before, secondsAgo: 2 });
    assert.match(text, /a .* 25\.0% +100 +800\.0 kbit\/s +920\n +b .* 75\.0% +300 +2\.4 Mbit\/s +60\n/);
    assert.match(text, /replaced .* 0\.0% +0 +0 bit\/s .*\n +new .* 0\.0% +0 /);
    assert.match(text, /dropped +gso 10\/s/);
  });

  it('gives ports behind nat, and the mean idle time of the flows that gave way, in all or in the interval', () => {
    const busy = (counts) =>
      status([server('a', 90, { ports: 7, reclaimed: counts }), server('b', 0)], { forward: 'nat' });
    const [before, now] = [busy(reclaimed(0, 100)), busy(reclaimed(100, 100))];
    assert.match(statusText(now), /FLOWS +PORTS +EVICTED +IDLE\n.* 9 +7 +200 +110 s\n.* 0 +0 +0 +-$/);
    assert.match(statusText(now, { status: before, secondsAgo: 2 }), / 9 +7 +50 +20 s\n/);
  });

  it('warns when no server takes connections, and when only failing ones do', () => {
    assert.match(
      statusText(status([server('a', 0, { down: true, accepting: false })])),
      /warning +no server takes/,
    );
    assert.match(
      statusText(
        status([
          server('a', 0, {
            unhealthy: true,
            by_protocol: { quic: { accepting: true, health: { verdict: 'unhealthy' } } },
          }),
        ]),
      ),
      /unhealthy, in use.*\n +warning +every server fails/,
    );
  });

  it('shows TCP in a block of its own, with rates of its own', () => {
    const both = (packets, protocols = ['quic', 'tcp']) =>
      status([server('a', 10, { tcp: { packets, bytes: 0, flows: 3 } })], {
        protocols,
        outcomes: { forward_cid: 10 },
        tcp: { outcomes: { forward_flow: packets }, drops: { too_big: 1 }, events: {} },
      });
    const [, quic, tcp] = statusText(both(70)).split('\n\n');
    assert.match(
      quic,
      /^service web on 192.0.2.10:443, l2: QUIC\n.*\n.* 10 +10.0 kB +1\n +forwarded +cid 10$/,
    );
    assert.match(tcp, /^service web: TCP\n.*\n.* 70 +0 B +3\n +forwarded +flow 70\n +dropped +too_big 1$/);
    assert.match(statusText(both(70), { status: both(30), secondsAgo: 2 }), /forwarded +flow 20\/s/);
    assert.match(
      statusText(both(70, ['tcp'])),
      /entries\n\nservice web on 192.0.2.10:443, l2: TCP\n.*\n.* 70 /,
    );
  });

  it('counts connections by route, and names the groups', () => {
    const routes = [{ name: '*.example.org doq', connections: 1200 }];
    const text = statusText(
      status([server('a', 0, { group: 'dns' }), server('b', 0)], {
        routing: { routes, unmatched: 4, drops: { expired: 2 } },
      }),
    );
    assert.match(text, /STATE +GROUP .*\n.* up +dns .*\n.* up +- /);
    assert.match(text, /routed +\*.example.org doq 1,200, \(no route\) 4\n +not routed expired 2$/);
  });

  it('lets no name steer the terminal', () => {
    const text = statusText({
      ...status([server('\x1b[2J', 0)], { name: 'a\nb\u202e' }),
      config_file: '/\x07',
    });
    assert.doesNotMatch(text.replaceAll('\n', ''), /[^ -~]/);
    assert.match(text, /service a\\u000ab\\u202e on/);
  });
});
