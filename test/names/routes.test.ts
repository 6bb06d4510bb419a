import assert from 'node:assert/strict';
import fc from 'fast-check';
import { FULL_SHARE } from '../../src/compile/maglev.js';
import { acceptingIn, buildPool, poolsOf } from '../../src/compile/pools.js';
import { NO_ROUTE, RouteTable } from '../../src/compile/routes.js';
import { assignSlots, withSlots } from '../../src/compile/slots.js';
import { probeOfGroup } from '../../src/config/service/routes.js';
import { summarise } from '../../src/config/write/summary.js';
import { assertRefused, assertRoundTrip, IV, KEY, parse, withService } from '../config/helpers.js';
import { holds } from '../support/properties.js';

const servers = [{ address: '192.0.2.21' }, { address: '192.0.2.22', group: 'api' }];
const withRoutes = (routes, more = {}) => withService({ servers, routes, ...more });
const routingOf = (routes, more = {}) => parse(withRoutes(routes, more)).config.services[0].routing!;
const API = { server_name: 'api.example.com', group: 'api' };

describe('routes in the configuration', () => {
  it('takes names as people write them', () => {
    const written = [
      ' API.Example.com. ',
      '*.Bücher.example',
      '.example.org',
      '＊.例え.example',
      'api.example.com',
    ];
    assert.deepEqual(routingOf([{ server_name: written, group: 'api' }]).routes[0].serverNames, [
      'api.example.com',
      '*.xn--bcher-kva.example',
      'example.org',
      '*.example.org',
      '*.xn--r8jz45g.example',
    ]);
  });

  it('refuses what no client could send', () => {
    for (const name of [
      'a.*.com',
      'www.*',
      '*a.com',
      '*.',
      '~^a',
      'https://a.com',
      'a.com:443',
      'a.com b.com',
      '192.0.2.1',
    ])
      assertRefused(
        withRoutes([{ ...API, server_name: name }]),
        'services[0].routes[0].server_name',
        /not a host name/,
      );
  });

  it('refuses routes that match nothing, clash, or lead nowhere', () => {
    assertRefused(withRoutes([{ group: 'api' }]), 'services[0].routes[0]', /nothing to match/);
    assertRefused(
      withRoutes([API, { server_name: 'API.example.com' }]),
      'services[0].routes[1]',
      /also matched by/,
    );
    assertRefused(
      withRoutes([{ ...API, group: 'apy' }]),
      'services[0].routes[0].group',
      /Did you mean "api"/,
    );
    assertRefused(
      withRoutes([API, { alpn: 'doq' }], { servers: [servers[1]] }),
      'services[0].routes[1]',
      /names no group/,
    );
  });

  it('warns of a group without a route', () => {
    assert.match(parse(withRoutes([])).warnings.join(), /servers\[1\]\.group: no route leads/);
    assert.deepEqual(parse(withRoutes([API])).warnings, []);
  });

  it('waits for the agent unless the service itself says otherwise, and is written back whole', () => {
    const retry = { keys: [{ seq: 0, key: KEY, iv: IV }], without_agent: 'forward' };
    for (const [more, expected] of [
      [{}, 'drop'],
      [{ retry }, 'drop'],
      [{ without_agent: 'drop' }, 'drop'],
      [{ retry, without_agent: 'forward' }, 'forward'],
    ] as const) {
      const { config } = parse(withRoutes([API, { alpn: ['doq', 'h3'] }], more));
      assert.equal(config.services[0].routing!.withoutAgent, expected);
      assertRoundTrip(config);
    }
  });

  it('has check say where everything goes', () => {
    const text = summarise(
      parse(withRoutes([{ ...API, alpn: 'h3' }], { protocols: ['quic', 'tcp'] })).config,
    );
    assert.match(
      text,
      /route +api.example.com with h3 to group api\n +no route +connections go to the servers without a group/,
    );
    assert.match(
      text,
      /TCP +is routed by name too; connections without TLS go to the servers without a group/,
    );
  });

  it("probes a group by its route's name and protocol", () => {
    const health = { probe: 'handshake', server_name: 'example.com' };
    const [service] = parse(withRoutes([{ ...API, alpn: 'doq' }], { health })).config.services;
    assert.deepEqual(
      [undefined, 'api'].map((group) => probeOfGroup(service.health!.probe!, service, group)),
      [
        { type: 'handshake', serverName: 'example.com', alpn: ['h3'] },
        { type: 'handshake', serverName: 'api.example.com', alpn: ['doq'] },
      ],
    );
  });
});

describe('matching a route', () => {
  const routes = [
    { server_name: '*.example.com', group: 'api' },
    { server_name: '*.eu.example.com' },
    { server_name: 'www.eu.example.com' },
    { server_name: 'www.eu.example.com', alpn: 'doq' },
    { server_name: 'dns.example.com', alpn: ['doq', 'dot'] },
    { alpn: 'smb' },
  ];
  const cases: [string | undefined, string[], number][] = [
    ['a.b.example.com', ['h3'], 0],
    ['eu.example.com', ['h3'], 0],
    ['shop.EU.example.com', ['h3'], 1],
    ['WWW.eu.example.com.', ['h3'], 2],
    ['www.eu.example.com', ['h3', 'doq'], 3],
    ['dns.example.com', ['dot'], 4],
    ['dns.example.com', ['h3'], 0],
    ['files.example.com', ['smb'], 0],
    [undefined, ['smb'], 5],
    [undefined, [], NO_ROUTE],
    ['example.com', ['h3'], NO_ROUTE],
    ['.example.com', ['h3'], NO_ROUTE],
    ['notexample.com', ['h3'], NO_ROUTE],
    ['a.example.com\0.example.net', ['h3'], NO_ROUTE],
    ['__proto__', ['h3'], NO_ROUTE],
  ];

  it('prefers the exact name, then the longer wildcard, then the protocol, in any order of the file', function () {
    holds(
      this,
      fc.property(fc.shuffledSubarray(routes, { minLength: routes.length }), (shuffled) => {
        const table = new RouteTable(routingOf(shuffled).routes);
        for (const [serverName, alpn, expected] of cases)
          assert.equal(shuffled[table.match({ serverName, alpn })], routes[expected], serverName);
      }),
    );
  });
});

describe('the pools of a service with routes', () => {
  const { config } = parse(
    withRoutes([API], {
      servers: [
        { name: 'web', address: '192.0.2.21' },
        { name: 'api', address: '192.0.2.22', group: 'api' },
        { name: 'spare', address: '192.0.2.23', group: 'api', backup: true },
        { name: 'staged', address: '192.0.2.24', group: 'next' },
      ],
    }),
  );
  const [slotted] = withSlots(config, assignSlots(config, [], 1));

  for (const [failing, expected] of [
    [[], ['web', 'api']],
    [['web'], ['web', 'api']],
    [['api'], ['web', 'spare']],
    [
      ['api', 'spare'],
      ['web', 'api'],
    ],
  ] as string[][][]) {
    it(`uses ${expected.join(' and ')} while [${failing}] fail`, () => {
      const availability = ({ server }) => ({
        drained: false,
        failures: Number(failing.includes(server.name)),
      });
      const accepting = poolsOf(slotted).flatMap((pool) => acceptingIn(pool, availability));
      const tables = buildPool(slotted, (server) => (accepting.includes(server) ? FULL_SHARE : 0));
      const hashed = poolsOf(slotted).flatMap(({ first, size }) => [
        ...new Set(tables.subarray(first, first + size)),
      ]);
      assert.deepEqual(
        hashed.map((slot) => slotted.servers[slot - 1].server.name),
        expected,
      );
      assert.deepEqual(
        accepting.map(({ server }) => server.name),
        expected,
      );
    });
  }
});
