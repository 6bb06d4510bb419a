// Datagrams that are not QUIC.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { refreshPools } from '../../src/balancer/install/pools.js';
import { connections } from '../../src/balancer/observe/connections.js';
import { formatEndpoint } from '../../src/config/values/address.js';
import { ticksPerSecond } from '../../src/kernel/clock.js';
import { answer, frame, initial, parseIp, parseUdp, udpPacket, unframe } from '../../testbed/frames.js';
import { judge } from '../support/verdicts.js';
import { balancers, CLIENT, FAMILIES, fromClient, serverAddress, VIP } from './setup.js';

const plain = (settings = {}, family = 4, count = 4) => ({
  listen: formatEndpoint({ address: VIP[family], port: 443 }),
  protocols: ['udp'],
  health: { probe: 'tcp' },
  servers: Array.from({ length: count }, (_, n) => ({ address: serverAddress(family, n + 1) })),
  ...settings,
});
const DNS = { health: { probe: 'dns' } };

let nextPort = 1024;

class Flow {
  readonly port = nextPort++;
  /** What its last datagram reached, and as what. */
  server;
  seen;

  constructor(
    readonly lb,
    readonly family = 4,
  ) {}

  send(payload = randomBytes(40)) {
    const { lb, family } = this;
    const result = lb.send(
      fromClient(payload, { source: CLIENT[family], destination: VIP[family], sourcePort: this.port }),
    );
    assert.match(result.outcome, /^forward_(hash|flow)$/);
    const { packet } = unframe(result.frame);
    const unwrap = { ipip: () => parseIp(packet).body, gue: () => parseUdp(packet).payload }[
      lb.balancer.config.services[0].forward
    ];
    this.seen = parseUdp(unwrap?.() ?? packet);
    assert.deepEqual(this.seen.payload, payload);
    this.server = lb.serverOf(result);
    return this;
  }

  /** Behind `nat` and `dnat`. */
  reply(payload = randomBytes(40)) {
    const result = this.lb.send(answer(this.seen, payload));
    assert.equal(result.outcome, 'forward_reply');
    const back = parseUdp(unframe(result.frame).packet);
    assert.deepEqual(
      [back.source, back.destinationPort, back.payload],
      [VIP[this.family], this.port, payload],
    );
    return this;
  }
}

function change({ lb, server }: Flow, how: 'drain' | 'fail') {
  const { slot } = lb.balancer.services[0].servers.find((each) => each.server.address === server);
  if (how === 'drain') lb.balancer.serverState(slot).set('drained', true);
  else judge(lb.balancer, slot, 'no_answer');
  refreshPools(lb.balancer);
}

describe('plain UDP', function () {
  const load = balancers();
  const oneServer = (settings, count) =>
    load(plain(settings, 4, 1), { natPorts: { first: 20000, count, gapFirst: 0, gapLength: 0 } });

  for (const forward of ['nat', 'dnat', 'l2', 'ipip', 'gue']) {
    it(`keeps its server whatever it holds, until that fails, over ${forward}`, () => {
      for (const family of FAMILIES) {
        const lb = load(plain({ forward }, family));
        const flow = new Flow(lb, family).send();
        const { server, seen } = flow;
        change(flow, 'drain');
        lb.reload({ table_size: 131072, services: [plain({ forward }, family, 6)] });
        for (let round = 0; round < 4; round++) {
          for (const payload of [
            Buffer.alloc(0),
            Buffer.of(0xc0),
            initial({ dcid: randomBytes(8) }),
            randomBytes(99),
          ]) {
            assert.deepEqual([flow.send(payload).server, flow.seen.sourcePort], [server, seen.sourcePort]);
            if (forward.endsWith('nat')) flow.reply(payload);
          }
        }
        const [listed] = connections(lb.balancer, {
          servers: new Set(lb.balancer.config.services[0].servers),
        });
        assert.deepEqual([listed.protocol, listed.established], ['udp', true]);

        change(flow, 'fail');
        assert.notEqual(flow.send().server, server);
        if (forward.endsWith('nat')) flow.reply();
      }
    });
  }

  it('leaves a drained server after idle_timeout', () => {
    const flow = new Flow(load(plain({ idle_timeout: 10 }))).send();
    const { server } = flow;
    change(flow, 'drain');
    flow.lb.age(11);
    assert.notEqual(flow.send().server, server);
  });

  it('leaves a drained DNS server once its queries are answered', () => {
    const flow = new Flow(load(plain(DNS))).send();
    const { server } = flow;
    change(flow, 'drain');
    assert.equal(flow.send().reply().send().server, server);
    assert.notEqual(flow.reply().reply().send().server, server);
  });

  it('serves 5,000 single queries with 256 ports, beside slow queries and idle sessions', () => {
    const lb = oneServer({}, 256);
    const sessions = Array.from({ length: 20 }, () => new Flow(lb));
    for (let count = 0; count < 8; count++) for (const flow of sessions) flow.send().reply();
    lb.age(100);
    const slow = Array.from({ length: 20 }, () => new Flow(lb).send());
    for (let count = 0; count < 5000; count++) new Flow(lb).send().reply();
    for (const flow of [...slow, ...sessions]) flow.reply();
  });

  it("serves three seconds of 50,000 queries a second with one server's default ports (long)", () => {
    // The clock all but stands, so no flow lapses, however slowly this runs. Each answer takes 10 ms' worth of queries.
    const lb = load(plain(DNS, 4, 1), { ticksPerSecond: 1000 * ticksPerSecond() });
    const pass = (datagram) =>
      parseUdp(unframe(lb.balancer.links[0].program.testRun(frame(udpPacket(datagram))).frame).packet);
    const waiting = [];
    for (let n = 0; n < 150_000; n++) {
      const query = fromClient(Buffer.alloc(40), {
        source: `198.51.100.${1 + (n % 250)}`,
        sourcePort: 1024 + Math.floor(n / 250),
      });
      waiting.push([query, pass(query)]);
      if (waiting.length <= 500) continue;
      const [asked, seen] = waiting.shift();
      assert.equal(seen.destination, serverAddress(4, 1));
      const back = pass(answer(seen, Buffer.alloc(80)));
      assert.deepEqual([back.destination, back.destinationPort], [asked.source, asked.sourcePort]);
    }
  }).timeout(300_000);

  it('serves a resolver that goes round more ports than there are', () => {
    const lb = oneServer(DNS, 256);
    const flows = Array.from({ length: 300 }, () => new Flow(lb));
    for (let round = 0; round < 12; round++) for (const flow of flows) flow.send().reply();
  });

  it('counts its flows against the limit', () => {
    const lb = load(plain({ limit: { new_per_source: 2 } }));
    const flow = new Flow(lb).send();
    const outcomes = Array.from(
      { length: 30 },
      () =>
        lb.send(
          fromClient(randomBytes(9), { source: CLIENT[4], destination: VIP[4], sourcePort: nextPort++ }),
        ).outcome,
    );
    assert.ok(outcomes.includes('drop_rate_limited'));
    flow.send();
  });
});
