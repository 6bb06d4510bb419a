import assert from 'node:assert/strict';
import { randomBytes, randomInt } from 'node:crypto';
import { swapMigrating } from '../../src/balancer/migrate/migration.js';
import { refreshPools } from '../../src/balancer/install/pools.js';
import { LiveStruct } from '../../src/balancer/live-struct.js';
import { formatEndpoint } from '../../src/config/values/address.js';
import { parseConfig } from '../../src/config/index.js';
import { prepareOnMadeUpHost } from '../../testbed/kernel-balancer.js';
import { frame, icmpPacket, shortHeader } from '../../testbed/frames.js';
import { ACK, FIN, mssOption, RST, SYN, tcpPacket, timestampOption } from '../../testbed/tcp-frames.js';
import { TcpConnection } from '../support/actors/tcp-connection.js';
import { balancers, cidFor, CLIENT, FAMILIES, fromClient, serverAddress, service, VIP } from './setup.js';

const MODES = ['nat', 'dnat', 'l2', 'ipip', 'gue'];
const both = (settings, family = 4, count = 4) =>
  service(
    {
      protocols: ['quic', 'tcp'],
      ...(settings.forward === 'dnat' && { listen: formatEndpoint({ address: VIP[family], port: 443 }) }),
      ...settings,
    },
    family,
    count,
  );
const ports = (count) => ({ natPorts: { first: 20000, count, gapFirst: 0, gapLength: 0 } });

function drain(lb, address) {
  const { slot } = lb.balancer.services[0].servers.find(({ server }) => server.address === address);
  lb.balancer.serverState(slot).set('drained', true);
  refreshPools(lb.balancer);
}

describe('TCP', function () {
  const load = balancers();

  for (const forward of MODES) {
    it(`carries segments whole over ${forward}, on the slow and the fast path`, () => {
      for (const serverFamily of FAMILIES) {
        const lb = load(both({ forward }, serverFamily), { links: [{ unfinishedChecksums: true }] });
        for (const family of forward === 'dnat' ? [serverFamily] : FAMILIES) {
          const connection = new TcpConnection(lb, family).open();
          for (const [length, checksum] of [[0], [1], [1001], [77, 'unfinished']]) {
            const fields = {
              payload: randomBytes(length),
              options: timestampOption(7),
              trafficClass: 0x2a,
              checksum,
            };
            const due = connection.sequence;
            assert.equal(connection.send(ACK, fields).outcome, 'forward_flow');
            const { payload, options, trafficClass, sequence } = connection.seen;
            assert.deepEqual(
              [payload, options, trafficClass, sequence],
              [fields.payload, fields.options, 0x2a, due],
            );
            if (!forward.endsWith('nat')) continue;
            const back = connection.reply(ACK, fields);
            assert.deepEqual(
              [back.source, back.sourcePort, back.destination, back.payload],
              [VIP[family], 443, CLIENT[family], fields.payload],
            );
          }
        }
      }
    });

    it(`keeps connections through a drain, new weights, new tables and two idle hours, over ${forward}`, () => {
      const lb = load(both({ forward }));
      const connections = Array.from({ length: 24 }, () => new TcpConnection(lb).open());
      const before = connections.map(({ where }) => where);
      drain(lb, connections[0].server);
      const { servers } = both({ forward });
      lb.reload({
        table_size: 131072,
        services: [both({ forward, servers: servers.map((each, n) => ({ ...each, weight: 1 + 9 * n })) })],
      });
      lb.age(7300);
      connections.forEach((each, index) => each.assertStays(before[index]));
      for (let i = 0; i < 24; i++)
        assert.notEqual(new TcpConnection(lb).open().server, connections[0].server);
    });

    it(`sends a repeated SYN after the first, though its server has been drained since, over ${forward}`, () => {
      const connection = new TcpConnection(load(both({ forward })));
      const { sequence } = connection;
      connection.send(SYN);
      const before = connection.where;
      connection.reply(SYN | ACK);
      drain(connection.lb, connection.server);
      connection.send(SYN, { sequence });
      assert.equal(connection.where, before);
      connection.assertStays(before);
    });

    it(`takes a SYN from a reused port for a new connection, once it completes, over ${forward}`, () => {
      const lb = load(both({ forward }));
      for (const closes of [true, false]) {
        const old = new TcpConnection(lb).open();
        const before = old.where;
        drain(lb, old.server);
        if (closes) {
          old.send(FIN | ACK);
          old.reply(FIN | ACK);
        } else {
          new TcpConnection(lb, 4, old.sourcePort).send(SYN);
          old.assertStays(before);
        }
        const next = new TcpConnection(lb, 4, old.sourcePort);
        next.send(SYN);
        const opened = next.where;
        assert.notEqual(next.server, old.server);
        next.reply(SYN | ACK);
        next.assertStays(opened);
        next.sequence = (next.sequence + 2 ** 30) >>> 0;
        next.assertStays(opened);
      }
    });
  }

  for (const forward of ['nat', 'dnat']) {
    it(`keeps from the host, which would reset it, a reply whose flow is still being copied, over ${forward}`, () => {
      const connection = new TcpConnection(load(both({ forward }))).open();
      const next = load(both({ forward }));
      const progress = new LiveStruct('import_progress', next.balancer.map('import_progress').mmap(), 0);
      const outcomeOf = (fields?) => next.run(frame(tcpPacket(connection.replySegment(ACK, fields)))).outcome;
      progress.set('deadline', process.hrtime.bigint() + 600_000_000_000n);
      assert.deepEqual([outcomeOf(), outcomeOf({ sourcePort: 22 })], ['drop_resizing', 'pass_other']);
      progress.set('deadline', 0n);
      assert.equal(outcomeOf(), 'pass_other');
    });
  }

  it('protects a connection whose last ACK of the handshake was missed while the tables were copied', () => {
    const lb = load(both({}, 4, 1), ports(16));
    const connection = new TcpConnection(lb);
    connection.send(SYN);
    connection.reply(SYN | ACK);
    lb.reload({ table_size: 131072, services: [both({}, 4, 1)] }, ports(16));
    connection.reply(ACK, { payload: randomBytes(1000) });
    connection.send(ACK);
    const before = connection.where;
    lb.age(5);
    for (let i = 0; i < 100; i++) new TcpConnection(lb).send(SYN);
    connection.assertStays(before);
  });

  it('gives no port away between the last copy of the tables and the swap', () => {
    const lb = load(both({}, 4, 1), ports(16));
    const lasting = new TcpConnection(lb).open();
    const before = lasting.where;
    const closed = new TcpConnection(lb).open();
    closed.send(RST);

    const previous = lb.balancer;
    const { config } = parseConfig(JSON.stringify({ table_size: 131072, services: [both({}, 4, 1)] }));
    const { balancer, migration } = prepareOnMadeUpHost(config, ports(16), previous);
    const next = new TcpConnection(lb, 4, closed.sourcePort);
    swapMigrating(migration, () => {
      // Else the new tables would still have the port of the 4-tuple's last connection.
      assert.equal(next.send(SYN).outcome, 'drop_resizing');
      lasting.assertStays(before);
      lb.balancer = balancer;
      lasting.assertStays(before);
    });
    migration.close();
    previous.close();
    next.open().assertStays(next.where);
  });

  it("sends no connection to its 4-tuple's last server across a resize, under direct return", () => {
    const services = [both({ forward: 'l2' })];
    const lb = load(services);
    const previous = lb.balancer;
    const closed = new TcpConnection(lb).open();
    closed.send(RST);
    const { slot } = previous.services[0].servers.find(({ server }) => server.address === closed.server);
    previous.serverState(slot).set('drained', true);
    refreshPools(previous);

    const { config } = parseConfig(JSON.stringify({ table_size: 131072, services }));
    const { balancer, migration } = prepareOnMadeUpHost(config, {}, previous);
    const next = new TcpConnection(lb, 4, closed.sourcePort);
    swapMigrating(migration, () => {
      assert.equal(next.send(SYN).outcome, 'drop_resizing');
      lb.balancer = balancer;
    });
    migration.close();
    previous.close();
    next.open().assertStays(next.where);
    assert.notEqual(next.server, closed.server);
  });

  it('takes new connections again at once when a resize fails at the swap', () => {
    const lb = load(both({}, 4, 1));
    const { config } = parseConfig(JSON.stringify({ table_size: 131072, services: [both({}, 4, 1)] }));
    const { balancer, migration } = prepareOnMadeUpHost(config, {}, lb.balancer);
    assert.throws(() => swapMigrating(migration, () => assert.fail('refused')), /refused/);
    migration.close();
    balancer.close();
    assert.equal(new TcpConnection(lb).send(SYN).outcome, 'forward_hash');
  });

  it('finds a connection on another balancer under direct return', () => {
    const [first, second] = [1, 2].map(() => load(both({ forward: 'ipip' })));
    for (let i = 0; i < 20; i++) {
      const connection = new TcpConnection(first).open();
      Object.assign(connection, { lb: second }).assertStays(connection.where);
    }
  });

  it('leaves TCP to the host unless the service takes it, and UDP likewise', () => {
    const lb = load([
      service({ listen: `${VIP[4]}:443` }),
      service({ listen: `${VIP[4]}:80`, protocols: ['tcp'] }),
    ]);
    const connection = new TcpConnection(lb);
    assert.equal(connection.send(SYN).outcome, 'pass_other');
    assert.equal(connection.send(SYN, { destinationPort: 80 }).outcome, 'forward_hash');
    assert.equal(lb.send(fromClient(shortHeader(cidFor(1)), { destinationPort: 80 })).outcome, 'pass_other');

    // The host's own connection to the same server, and a datagram on the ports of a TCP flow.
    const reply = connection.replySegment(ACK);
    assert.equal(lb.run(frame(tcpPacket({ ...reply, destinationPort: 40000 }))).outcome, 'pass_other');
    assert.equal(lb.send({ ...reply, payload: Buffer.alloc(30) }).outcome, 'pass_other');
    assert.equal(new TcpConnection(load(service())).send(SYN).outcome, 'pass_other');
  });

  it('clamps the MSS for what the mode adds, and behind nat for a path of 1,280', () => {
    const expected = {
      nat: [1240, 1220],
      dnat: [1460, 1440],
      l2: [1460, 1440],
      ipip: [1440, 1400],
      gue: [1432, 1392],
    };
    for (const forward of MODES) {
      FAMILIES.forEach((family, index) => {
        const lb = load(both({ forward }, family));
        const odd = (mss) => Buffer.concat([Buffer.of(1), mssOption(mss), Buffer.of(1, 1, 1)]);
        for (const option of [mssOption, odd]) {
          const seen = [8960, 536].map((mss) => {
            const connection = new TcpConnection(lb, family);
            connection.send(SYN, { options: option(mss) });
            return connection.seen.options;
          });
          assert.deepEqual(seen, [option(expected[forward][index]), option(536)], forward);
        }
      });
    }
    const connection = new TcpConnection(load(both({}, 6)));
    connection.send(SYN);
    assert.deepEqual(connection.reply(SYN | ACK, { options: mssOption(8940) }).options, mssOption(1440));
  });

  describe('on a narrow path', () => {
    const tooBig = (connection, mtu) => {
      const { sourcePort, family } = connection;
      const reply = {
        source: VIP[family],
        sourcePort: 443,
        destination: CLIENT[family],
        destinationPort: sourcePort,
      };
      const quote = tcpPacket({ ...reply, flags: ACK, sequence: 5, payload: Buffer.alloc(1200) }).subarray(
        0,
        28,
      );
      return connection.lb.run(
        frame(icmpPacket({ source: '198.51.100.1', destination: VIP[4] }, 3, 4, mtu, quote)),
      );
    };

    it('tells the server, where the server knows the client', () => {
      for (const forward of ['dnat', 'l2', 'ipip']) {
        const connection = new TcpConnection(load(both({ forward }))).open();
        const result = tooBig(connection, 1000);
        assert.deepEqual(
          [result.outcome, connection.lb.serverOf(result)],
          ['forward_icmp', connection.server],
        );
      }
    });

    it("lets routers cut that one client's segments, behind nat", () => {
      const lb = load(both({}));
      const [narrow, other] = [1, 2].map(() => new TcpConnection(lb).open());
      assert.equal(tooBig(narrow, 1000).verdict, 'drop');
      assert.deepEqual(
        [narrow, other].map((each) => each.reply(ACK).label & 0x4000),
        [0, 0x4000],
      );
    });
  });

  describe('behind nat, with few ports', () => {
    const closings = {
      'the client closes': (each) => [each.send(FIN | ACK), each.reply(FIN | ACK), each.send(ACK)],
      'the server closes': (each) => [each.reply(FIN | ACK), each.send(FIN | ACK), each.reply(ACK)],
      'the client resets': (each) => each.send(RST),
      'the server resets': (each) => each.reply(RST | ACK),
    };
    for (const [how, close] of Object.entries(closings)) {
      it(`frees a port when ${how}, and takes no idle connection's`, () => {
        const lb = load(both({}, 4, 1), ports(16));
        const idle = Array.from({ length: 10 }, () => new TcpConnection(lb).open());
        const before = idle.map(({ where }) => where);
        lb.age(600);
        for (let i = 0; i < 100; i++) {
          const connection = new TcpConnection(lb).open();
          connection.assertStays(connection.where);
          close(connection);
        }
        idle.forEach((each, index) => each.assertStays(before[index]));
      });
    }

    it('gives a SYN a port on which a server in TIME_WAIT takes it', () => {
      for (const timestamps of [true, false]) {
        // The clock all but stands, or on a slow machine TIME_WAIT would end during the test.
        const lb = load(both({}, 4, 1), { ...ports(1024), ticksPerSecond: 100_000 });
        const lastOn = new Map();
        for (let i = 0; i < 1500; i++) {
          const connection = new TcpConnection(lb);
          const mark = timestamps ? randomInt(2 ** 32) : connection.sequence;
          const options = timestamps ? timestampOption(mark) : undefined;
          const { sourcePort } = connection.open(options).seen;
          // RFC 6191, section 2.
          if (lastOn.has(sourcePort)) assert.ok(((mark - lastOn.get(sourcePort)) | 0) > 0, `connection ${i}`);
          connection.reply(FIN | ACK);
          connection.send(FIN | ACK, { options });
          lastOn.set(sourcePort, timestamps ? mark : connection.sequence);
        }
      }
    });

    it('lets no flood of SYNs, ACKs or resets displace a connection, or shut out the next', () => {
      const lb = load(both({}, 4, 1), ports(64));
      const established = Array.from({ length: 20 }, () => new TcpConnection(lb).open());
      const before = established.map(({ where }) => where);
      lb.age(100);
      for (let i = 0; i < 600; i++) {
        const forger = new TcpConnection(lb);
        forger.send(SYN);
        forger.reply(SYN | ACK);
        forger.send(ACK, { acknowledged: (forger.serverSequence + 1 + i) >>> 0 });
      }
      for (const each of established) each.send(RST, { sequence: (each.sequence + 2 ** 30) >>> 0 });
      for (let i = 0; i < 100; i++) new TcpConnection(lb).send(SYN);
      const newcomer = new TcpConnection(lb).open();
      newcomer.assertStays(newcomer.where);
      established.forEach((each, index) => each.assertStays(before[index]));
      assert.equal(established[0].server, serverAddress(4, 1));
    });
  });
});
