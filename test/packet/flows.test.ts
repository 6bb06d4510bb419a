// The rules that flows must keep. Each test fails with QUICLB_TEST_RELEASE=6cc1f33.
import assert from 'node:assert/strict';
import { hkdfSync, randomBytes } from 'node:crypto';
import { layouts } from '../../src/balancer/layouts.js';
import { liveFlows } from '../../src/balancer/observe/flows.js';
import { addressBytes, addressText } from '../../src/config/values/address.js';
import { ticksPerSecond } from '../../src/kernel/clock.js';
import { answer, frame, initial, longHeader, parseUdp, shortHeader, unframe } from '../../testbed/frames.js';
import { Network } from '../../testbed/netns.js';
import { ACK, FIN, RST, SYN, tcpPacket } from '../../testbed/tcp-frames.js';
import { Connection } from '../support/actors/connection.js';
import { connections, refreshPools } from '../support/actors/data-plane.js';
import { flood } from '../support/actors/flood.js';
import { TcpConnection } from '../support/actors/tcp-connection.js';
import { needs } from '../support/needs.js';
import { udpSocket } from '../support/udp.js';
import { deployments, times } from './deployments.js';
import {
  balancers,
  cidFor,
  FAMILIES,
  fromClient,
  serverAddress,
  service,
  unroutableCid,
  VIP,
} from './setup.js';

const MODES = ['nat', 'dnat', 'l2', 'ipip', 'gue'];
const LISTEN = { 4: `${VIP[4]}:443`, 6: `[${VIP[6]}]:443` };
const both = (forward, family, count = 1, settings = {}) =>
  service({ forward, protocols: ['quic', 'tcp'], listen: LISTEN[family], ...settings }, family, count);
const ports = (count, first = 20000) => ({ natPorts: { first, count, gapFirst: 0, gapLength: 0 } });
const data = (length = 100) => ({ payload: randomBytes(length) });
const sentBy = (result) => parseUdp(unframe(result.frame).packet);

const listed = ({ balancer }) => [
  ...connections(balancer, { servers: new Set(balancer.config.services.flatMap(({ servers }) => servers)) }),
];

function drain(lb, address, isDrained = true) {
  for (const { server, slot } of lb.balancer.services.flatMap(({ servers }) => servers))
    if (server.address === address) lb.balancer.serverState(slot).set('drained', isDrained);
  refreshPools(lb.balancer);
}

describe('a TCP flow', function () {
  const load = balancers();

  for (const [forward, family] of [
    ['nat', 4],
    ['nat', 6],
    ['dnat', 4],
    ['dnat', 6],
  ] as const) {
    describe(`over ${forward} and IPv${family}`, () => {
      it("ends when the server resets the client's close_notify, without an ACK", () => {
        const lb = load(both(forward, family));
        const connection = new TcpConnection(lb, family).open();
        connection.reply(FIN | ACK, data());
        connection.send(ACK, data(24));
        assert.equal(listed(lb).length, 1);
        connection.reply(RST);
        assert.deepEqual(listed(lb), []);
      });

      it('ends some minutes after the FIN of its server, but not after that of its client', () => {
        const lb = load(both(forward, family));
        const [left, waiting] = times(2, () => new TcpConnection(lb, family).open());
        left.reply(FIN | ACK);
        waiting.send(FIN | ACK);
        waiting.reply(ACK);
        lb.age(200);
        assert.equal(listed(lb).length, 2);
        lb.age(100);
        assert.deepEqual(
          listed(lb).map(({ nat_port }) => nat_port),
          [waiting.seen.sourcePort],
        );
        assert.ok(waiting.reply(FIN | ACK, data()));
      });

      it('ends some minutes after both FINs, if its server drops the socket without the last ACK', () => {
        const lb = load(both(forward, family));
        const [lastAck, closing] = times(2, () => new TcpConnection(lb, family).open());
        lastAck.send(FIN | ACK);
        lastAck.reply(FIN | ACK);
        closing.reply(FIN | ACK);
        closing.send(FIN | ACK, { acknowledged: (closing.serverSequence - 1) >>> 0 });
        closing.reply(ACK);
        lb.age(200);
        assert.equal(listed(lb).length, 2);
        lb.age(100);
        assert.deepEqual(listed(lb), []);
      });

      it("stays ended when the ACK of the client's last data crosses its reset", () => {
        const lb = load(both(forward, family));
        const connection = new TcpConnection(lb, family).open();
        connection.send(ACK, data(24));
        connection.send(RST | ACK);
        assert.ok(connection.reply(ACK));
        assert.deepEqual(listed(lb), []);
      });

      it('is protected after Fast Open, although the last ACK of its handshake is lost', () => {
        const lb = load(both(forward, family));
        const connection = new TcpConnection(lb, family);
        connection.send(SYN, data());
        connection.reply(SYN | ACK);
        times(3, () => connection.reply(ACK, data(1000)));
        connection.send(ACK);
        assert.deepEqual(
          listed(lb).map(({ established }) => established),
          [true],
        );
      });

      it('goes on after a reset that its server ignores, whether or not that challenges it', () => {
        const lb = load(both(forward, family), ports(32));
        const idle = times(10, () => new TcpConnection(lb, family).open());
        const before = idle.map(({ where }) => where);
        idle.forEach((each, n) => {
          each.send(RST, { sequence: (each.sequence + (n % 2 ? 2 ** 23 : 1000)) >>> 0 });
          if (n % 2 === 0) each.reply(ACK);
        });
        lb.age(10);
        times(300, () => new TcpConnection(lb, family).open().send(RST));
        assert.equal(listed(lb).length, idle.length);
        idle.forEach((each, n) => each.assertStays(before[n]));
      });
    });
  }

  for (const [index, forward] of ['l2', 'ipip', 'gue'].entries()) {
    it(`is due the number after its client's last octet, though an earlier one is resent, over ${forward}`, () => {
      const lb = load(both(forward, FAMILIES[index % 2]));
      const connection = new TcpConnection(lb, FAMILIES[index % 2]).open();
      const { sequence } = connection;
      times(2, () => connection.send(ACK, data()));
      connection.send(ACK, { ...data(), sequence });
      const at = layouts().struct('flow').offsetOf('tcp.client_next');
      assert.deepEqual(
        Array.from(
          liveFlows(lb.balancer, () => true),
          ({ flow }) => flow.readUInt32LE(at),
        ),
        [connection.sequence],
      );
    });

    it(`lasts while a client that has closed its side downloads or waits, over ${forward}`, () => {
      const family = FAMILIES[index % 2];
      const lb = load(both(forward, family));
      const connection = new TcpConnection(lb, family).open();
      connection.send(FIN | ACK, data());
      for (let i = 0; i < 3; i++) {
        lb.age(200);
        assert.equal(listed(lb).length, 1);
        connection.reply(ACK, data(1000));
        connection.send(ACK);
      }
      connection.reply(FIN | ACK);
      connection.send(ACK);
      assert.deepEqual(listed(lb), []);
    });
  }
});

describe('two flows', function () {
  const load = balancers();

  /** Two IPv6 clients with the same hash: the second half of an address adds nothing if, with its key, it is small. */
  function twins({ balancer }) {
    const key = Buffer.from(
      hkdfSync('sha256', Buffer.from(balancer.manifest.secret, 'hex'), '', 'state tables', 16),
    );
    return [1n, 2n].map((sum) => {
      const address = addressBytes('2001:db8:c::');
      address.writeBigUInt64LE(BigInt.asUintN(64, sum - key.readBigUInt64LE(8)), 8);
      return addressText(address);
    });
  }

  for (const forward of MODES) {
    it(`with the same hash both keep their servers through a drain, over ${forward}`, () => {
      const lb = load(both(forward, 6, 2));
      const servers = [1, 2].map((n) => serverAddress(6, n));
      const pairs = twins(lb).map((source, n) => {
        drain(lb, servers[1 - n]);
        const quic = (cid) =>
          lb.serverOf(lb.send(fromClient(shortHeader(cid), { source, sourcePort: 5000 })));
        assert.equal(quic(cidFor(n + 1)), servers[n]);
        const tcp = new TcpConnection(lb, 6, 5000, { source }).open();
        drain(lb, servers[1 - n], false);
        return { quic, tcp, where: tcp.where };
      });
      assert.equal(new Set(listed(lb).map(({ client, protocol }) => client + protocol)).size, 4);
      drain(lb, servers[0]);
      pairs.forEach(({ quic, tcp, where }, n) => {
        assert.equal(quic(unroutableCid(n)), servers[n]);
        tcp.assertStays(where);
      });
    });
  }

  for (const family of FAMILIES) {
    it(`are told apart when an IPv${family} client's port goes from a dnat service to the server's own address`, () => {
      const lb = load(both('dnat', family));
      const visit = new TcpConnection(lb, family).open();
      visit.send(FIN | ACK);
      visit.reply(FIN | ACK);
      visit.send(ACK);
      const acknowledged = (visit.sequence + 2 ** 30) >>> 0;
      for (const flags of [SYN | ACK, ACK])
        assert.equal(lb.run(frame(tcpPacket(visit.replySegment(flags, { acknowledged })))).verdict, 'pass');

      const request = fromClient(initial({ dcid: unroutableCid(1), scid: unroutableCid(2) }), {}, family);
      const seen = sentBy(lb.send(request));
      const answerTo = (dcid) => lb.send(answer(seen, initial({ dcid, scid: cidFor(1) }))).verdict;
      assert.equal(answerTo(unroutableCid(2)), 'tx');
      lb.send({ ...request, payload: longHeader({ dcid: cidFor(1), scid: unroutableCid(2) }) });
      assert.deepEqual([answerTo(unroutableCid(2)), answerTo(unroutableCid(3))], ['tx', 'pass']);
      assert.equal(lb.send(answer(seen, shortHeader(unroutableCid(3)))).verdict, 'pass');
    });
  }

  it('are not one because the first lapsed 2^32 jiffies ago', () => {
    const lb = load(both('nat', 4));
    const request = fromClient(shortHeader(cidFor(1)));
    const reply = answer(sentBy(lb.send(request)), Buffer.alloc(30));
    const tcp = new TcpConnection(lb).open();
    lb.age(2 ** 32 / ticksPerSecond());
    assert.deepEqual([listed(lb), lb.send(reply).verdict, tcp.reply(ACK)], [[], 'pass', undefined]);
  });
});

describe('a reload that regroups listen addresses', function () {
  const load = balancers();
  const SECOND = '203.0.113.11';

  for (const forward of MODES) {
    it(`keeps every connection, its port, its learned CID and its server's drain, over ${forward}`, () => {
      // `dnat` cannot mix the families.
      const family = forward === 'dnat' ? 4 : 6;
      const other = { 4: `${SECOND}:443`, 6: LISTEN[6] }[family];
      const group = (name, ...listen) => both(forward, 4, 3, { name, listen });
      const [apart, merged] = [[group('a', LISTEN[4]), group('b', other)], [group('a', LISTEN[4], other)]];
      const lb = load(apart);
      const dial = (n) => {
        const [own, ends] = n % 2 ? [4, {}] : [family, family === 4 ? { destination: SECOND } : {}];
        const tcp = new TcpConnection(lb, own, undefined, ends).open();
        const [cid, first] = [
          unroutableCid(n + 1),
          fromClient(initial({ dcid: unroutableCid(0) }), ends, own),
        ];
        const sent = lb.send(first);
        if (forward.endsWith('nat'))
          lb.send(answer(sentBy(sent), initial({ dcid: Buffer.alloc(0), scid: cid })));
        lb.send({ ...first, payload: longHeader({ dcid: cid }) });
        return { tcp, where: tcp.where, first, cid, sent };
      };
      const clients = times(24, dial);
      const drained = serverAddress(4, 1);
      drain(lb, drained);

      // Some stay silent through several changes.
      const steps = [merged, apart, [group('c', other), group('d', LISTEN[4])], merged];
      steps.forEach((services, step) => {
        lb.reload({ services, table_size: step === 1 ? 131_072 : 65_536 });
        assert.equal(listed(lb).filter(({ protocol }) => protocol === 'tcp').length, clients.length);
        for (const { tcp, where, first, cid, sent } of clients.slice(0, 6 * (step + 1))) {
          if (forward.endsWith('nat')) {
            assert.ok(tcp.reply(ACK, data()));
            assert.equal(lb.send(answer(sentBy(sent), Buffer.alloc(30))).outcome, 'forward_reply');
          }
          tcp.assertStays(where);
          const rebound = {
            ...first,
            sourcePort: first.sourcePort + 10_000 * (step + 1),
            payload: shortHeader(cid),
          };
          for (const datagram of [
            rebound,
            { ...first, payload: shortHeader(randomBytes(8).fill(0xff, 0, 1)) },
          ])
            assert.equal(lb.serverOf(lb.send(datagram)), lb.serverOf(sent));
        }
        for (const { servers } of lb.balancer.services) {
          const drains = servers.map(({ slot }) => lb.balancer.serverState(slot).get('drained'));
          assert.deepEqual(drains, [1, 0, 0]);
        }
      });
    });
  }

  it('may lower table_size to what each protocol needs', function () {
    this.timeout(300_000);
    const services = [both('l2', 4)];
    const lb = load(services);
    lb.reload({ services, table_size: 131_072 });
    const { program } = lb.balancer.links[0];
    const ends = { source: '198.51.100.7', destination: VIP[4], destinationPort: 443, sourcePort: 0 };
    const frames = [
      ...[initial({ dcid: cidFor(1) }), longHeader({ dcid: cidFor(1) })].map(
        (payload) => lb.send({ ...ends, payload }).frame,
      ),
      ...[SYN, ACK].map((flags) => frame(tcpPacket({ ...ends, flags, sequence: flags === SYN ? 0 : 1 }))),
    ];
    for (let port = 0; port < 36_000; port++) {
      for (const each of frames) {
        frames[2].copy(each, 0, 0, 6);
        each.writeUInt16BE(port, 34);
        program.testRun(each);
      }
    }
    const established = () => listed(lb).filter((each) => each.established).length;
    assert.equal(established(), 72_000);
    lb.reload({ services, table_size: 65_536 });
    assert.equal(established(), 72_000);
  });
});

describe('the default ports of nat', function () {
  this.timeout(600_000);
  const [deploy, load] = [deployments(), balancers()];
  const ONE_NGINX = { forward: 'nat', family: 4, stacks: ['nginx'], conf: { table_size: 262_144 } };
  const shortConnection = (site) => {
    site.history.length = 0;
    return new Connection(site).sendLong('Initial').answerInitial().sendLong('Handshake');
  };

  it('hold 55,000 QUIC flows to one server, through a flood', () => {
    const site = deploy(ONE_NGINX);
    const all = times(55_000, () => shortConnection(site));
    site.wait(10);
    flood(site, 'single Initials', 20_000);
    for (const each of all) each.replyShort();
  });

  it('keep a request that waits 45 s for its answer, at 1,000 connections a second (long)', () => {
    const site = deploy(ONE_NGINX);
    const waiting = [];
    for (let second = 0; second < 100; second += 5) {
      for (const each of waiting[second - 45] ?? []) each.replyShort();
      waiting[second] = times(5000, () => shortConnection(site)).filter((_, n) => n % 50 === 0);
      site.wait(5);
    }
  });

  it('leave out 65330, which Azure reserves', () => {
    const lb = load(service(), ports(5, 65_328));
    const used = times(50, () => sentBy(lb.send(fromClient(shortHeader(cidFor(1))))).sourcePort);
    assert.deepEqual([...new Set(used)].sort(), [65_328, 65_329, 65_331, 65_332]);
  });

  it('include ephemeral ones once the others have run out, and lose those to a socket of the host', async function () {
    needs(this, 'ip');
    const net = new Network();
    try {
      const host = net.host('balancer');
      const lb = load(service(), { natPorts: { first: 20_000, count: 16, gapFirst: 20_016, gapLength: 16 } });
      const requests = times(20, () => fromClient(shortHeader(cidFor(1))));
      const seen = requests.map((request) => {
        const sent = sentBy(lb.send(request));
        times(2, () => lb.send(answer(sent, Buffer.alloc(30))));
        return sent;
      });
      assert.deepEqual(
        seen.map(({ sourcePort }) => sourcePort >= 20_016),
        times(20, (n) => n >= 16),
      );

      udpSocket(host, '0.0.0.0', seen[19].sourcePort);
      host.enter(() => {
        // A socket that does not talk to this server is no clash.
        assert.equal(lb.send(answer(seen[19], Buffer.alloc(30))).verdict, 'tx');
        for (const payload of [initial({ dcid: unroutableCid(1) }), shortHeader(unroutableCid(1))])
          assert.equal(lb.send(answer(seen[19], payload)).verdict, 'pass');
        assert.notEqual(sentBy(lb.send(requests[19])).sourcePort, seen[19].sourcePort);
      });
    } finally {
      await net.close();
    }
  });
});

describe("a QUIC flow whose client never uses its handshake's CID", () => {
  const load = balancers();
  const reply = (ending: number) =>
    Buffer.concat([Buffer.alloc(10, 0x40 + ending), Buffer.alloc(20, ending)]);

  function isEstablishedAfter(...steps: (Buffer | number)[]): boolean {
    const lb = load(service({ cid_configs: [], servers: [serverAddress(4, 1)] }), { seed: 'later CID' });
    const socket = fromClient(initial({ dcid: unroutableCid(0) }), { sourcePort: 1000 });
    const seen = sentBy(lb.send(socket));
    lb.send(answer(seen, initial({ dcid: Buffer.alloc(0), scid: unroutableCid(1) })));
    for (const step of steps)
      lb.send(
        typeof step === 'number' ? answer(seen, reply(step)) : { ...socket, payload: shortHeader(step) },
      );
    return listed(lb)[0].established;
  }

  it('is established by two answers to a later CID', () =>
    assert.ok(isEstablishedAfter(unroutableCid(2), 1, 2)));

  it('is not established by what the server sends unasked, or by the resets for two CIDs', () => {
    assert.ok(!isEstablishedAfter(1, 2, unroutableCid(2), 3));
    assert.ok(!isEstablishedAfter(unroutableCid(2), 1, unroutableCid(3), 2));
  });
});
