// A TCP client that cannot be served is told, and no other.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { availableParallelism } from 'node:os';
import { refreshPools } from '../../src/balancer/install/pools.js';
import { formatEndpoint } from '../../src/config/values/address.js';
import { frame, unframe } from '../../testbed/frames.js';
import { ACK, parseTcp, RST, SYN, tcpPacket, timestampOption } from '../../testbed/tcp-frames.js';
import { TcpConnection } from '../support/actors/tcp-connection.js';
import { judge } from '../support/verdicts.js';
import { balancers, CLIENT, FAMILIES, service, VIP } from './setup.js';

describe('TCP resets', function () {
  const load = balancers();
  const serve = (forward, family = 4, host?) =>
    load(
      service(
        { forward, protocols: ['quic', 'tcp'], listen: formatEndpoint({ address: VIP[family], port: 443 }) },
        family,
      ),
      host,
    );
  const serversOf = (lb, address?) =>
    lb.balancer.services[0].servers.filter(({ server }) => server.address === (address ?? server.address));

  /** Gives one server, or all, these verdicts in turn. */
  function find(lb, address, ...reasons) {
    for (const { slot } of serversOf(lb, address))
      for (const reason of reasons) judge(lb.balancer, slot, reason);
    refreshPools(lb.balancer);
  }

  function drainAll(lb) {
    for (const { slot } of serversOf(lb)) lb.balancer.serverState(slot).set('drained', true);
    refreshPools(lb.balancer);
  }

  /** Sends data, and then the same again. Returns what became of the second. */
  function repeat(connection, between = () => {}) {
    const [{ sequence }, payload] = [connection, randomBytes(99)];
    assert.equal(connection.send(ACK, { payload }).outcome, 'forward_flow');
    between();
    return connection.send(ACK, { payload, sequence });
  }

  function resetIn(result, connection) {
    assert.equal(result.verdict, 'tx');
    const { source, sourcePort, destination, destinationPort, payload, flags, sequence, acknowledged } =
      parseTcp(unframe(result.frame).packet);
    assert.deepEqual(
      [source, sourcePort, destination, destinationPort, payload.length],
      [VIP[connection.family], 443, CLIENT[connection.family], connection.sourcePort, 0],
    );
    return [result.outcome, flags, sequence, acknowledged];
  }

  for (const forward of ['nat', 'dnat', 'l2', 'ipip', 'gue']) {
    it(`answer a repeated segment for a dead server, and a SYN while all are drained, over ${forward}`, () => {
      for (const family of FAMILIES) {
        const lb = serve(forward, family, { links: [{ unfinishedChecksums: true }] });
        const doomed = new TcpConnection(lb, family).open();
        assert.equal(repeat(doomed).outcome, 'forward_flow');
        find(lb, doomed.server, 'answered', 'no_answer');
        assert.deepEqual(resetIn(repeat(doomed), doomed), [
          'drop_dead_server',
          RST,
          doomed.serverSequence,
          0,
        ]);

        const [open, late] = [new TcpConnection(lb, family).open(), new TcpConnection(lb, family)];
        drainAll(lb);
        const refusal = late.send(SYN, { options: timestampOption(1), checksum: 'unfinished' });
        assert.deepEqual(resetIn(refusal, late), ['drop_no_server', RST | ACK, 0, (late.sequence + 1) >>> 0]);
        assert.equal(repeat(open).outcome, 'forward_flow');
      }
    });
  }

  for (const reasons of [['answered', 'port_closed'], ['answered', 'http_status'], ['no_answer']]) {
    it(`spare the connections of a server whose probes found ${reasons.join(', then ')}`, () => {
      const lb = serve('l2');
      const connection = new TcpConnection(lb).open();
      find(lb, connection.server, ...reasons);
      assert.equal(repeat(connection, () => lb.age(5)).outcome, 'forward_flow');
    });
  }

  it('wait for a long silence where every server fails', () => {
    const lb = serve('l2');
    const connection = new TcpConnection(lb).open();
    find(lb, undefined, 'answered', 'no_answer');
    assert.equal(repeat(connection).outcome, 'forward_flow');
    assert.equal(repeat(connection, () => lb.age(2)).outcome, 'drop_dead_server');
  });

  it('answer no reset, and no group address', () => {
    const lb = serve('nat');
    drainAll(lb);
    assert.equal(new TcpConnection(lb).send(RST).verdict, 'drop');
    assert.equal(new TcpConnection(lb, 4, undefined, { source: '233.252.0.1' }).send(SYN).verdict, 'drop');
  });

  it('are bounded in a flood', () => {
    const lb = serve('nat');
    drainAll(lb);
    const ends = { source: CLIENT[4], destination: VIP[4], sourcePort: 5000, destinationPort: 443 };
    const syn = frame(tcpPacket({ ...ends, flags: SYN, sequence: 1 }));
    const [began, cpus] = [performance.now(), availableParallelism()];
    let resets = 0;
    for (let count = 0; count < 20_000; count++)
      resets += Number(lb.balancer.links[0].program.testRun(syn).frame.readUInt16BE(34) === 443);
    assert.ok(resets >= 200 && resets <= cpus * (201 + performance.now() - began), `${resets} resets`);
  });
});
