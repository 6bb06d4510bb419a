import assert from 'node:assert/strict';
import { statusText } from '../../src/cli/status-text.js';

const server = (name, packets, rest = {}) => ({
  name,
  address: '192.0.2.21',
  weight: 1,
  accepting: true,
  packets,
  bytes: 1000 * packets,
  reply_packets: 0,
  reply_bytes: 0,
  ...rest,
});

const status = (servers, rest = {}) => ({
  interfaces: [{ name: 'eth0', mode: 'native' }],
  generation: 3,
  config_file: '/etc/quiclb-xdp/conf.json',
  agent_running: true,
  tables: [{ name: 'flows', capacity: 65536, used: 16384 }],
  services: [
    {
      name: 'web',
      listen: ['192.0.2.10:443'],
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
        '  SERVER          STATE               WEIGHT  SHARE  PACKETS  TRAFFIC',
        '  a (192.0.2.21)  up                       1  75.0%    3,000   3.0 MB',
        '  b (192.0.2.21)  drained, unhealthy       1  25.0%    1,000   1.0 MB',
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
    assert.match(text, /a .* 25\.0% +100 +800\.0 kbit\/s\n +b .* 75\.0% +300 +2\.4 Mbit\/s\n/);
    assert.match(text, /replaced .* 0\.0% +0 +0 bit\/s\n +new .* 0\.0% +0 /);
    assert.match(text, /dropped +gso 10\/s/);
  });

  it('warns when no server takes connections, and when only failing ones do', () => {
    assert.match(
      statusText(status([server('a', 0, { down: true, accepting: false })])),
      /warning +no server takes/,
    );
    assert.match(
      statusText(status([server('a', 0, { unhealthy: true })])),
      /unhealthy, in use.*\n +warning +every server fails/,
    );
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
