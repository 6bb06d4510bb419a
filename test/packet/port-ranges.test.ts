import assert from 'node:assert/strict';
import { compileListeners } from '../../src/compile/listeners.js';
import { formatEndpoint } from '../../src/config/values/address.js';
import { answer, frame, parseUdp, shortHeader, unframe } from '../../testbed/frames.js';
import { SYN, tcpPacket } from '../../testbed/tcp-frames.js';
import { SLOWNESS } from '../../testbed/process.js';
import { balancers, cidFor, FAMILIES, fromClient, serverAddress, service, VIP } from './setup.js';

describe('port ranges in listen', function () {
  this.timeout(120_000 * SLOWNESS);
  const load = balancers();
  const to = (destinationPort: number, family: 4 | 6 = 4, fields = {}) =>
    fromClient(shortHeader(cidFor(2)), { destinationPort, ...fields }, family);

  it('serve every port and no other, in each mode, and reply from the port that was asked', () => {
    const cases = ['nat', 'dnat', 'l2', 'ipip', 'gue']
      .flatMap((forward) => FAMILIES.map((family) => ({ forward, family })))
      .map((each, index) => ({ ...each, port: 5001 * (index + 1), lastPort: 5001 * (index + 1) + 4000 }));
    const lb = load(
      cases.map(({ forward, family, ...ports }) => {
        const listen = formatEndpoint({ address: VIP[family], ...ports });
        return service({ forward, listen, protocols: ['quic', 'tcp'] }, family);
      }),
    );
    assert.equal(compileListeners(lb.balancer.services, [], []).entries.size, cases.length);

    for (const { forward, family, port, lastPort } of cases) {
      for (const outside of [port - 1, lastPort + 1])
        assert.equal(lb.send(to(outside, family)).outcome, 'pass_other');
      const { sourcePort } = to(port);
      // One socket hops from port to port. Its third packet to each takes the fast path.
      for (const destinationPort of [port, port + 1, port + 2222, lastPort]) {
        const request = to(destinationPort, family, { sourcePort });
        const results = [1, 2, 3].map(() => lb.send(request));
        for (const result of results) assert.equal(lb.serverOf(result), serverAddress(family, 2));
        const syn = tcpPacket({ ...request, checksum: undefined, flags: SYN, sequence: 1 });
        assert.equal(lb.run(frame(syn)).outcome, 'forward_hash');
        if (!forward.endsWith('nat')) continue;
        const seen = parseUdp(unframe(results[2].frame).packet);
        assert.equal(seen.destinationPort, destinationPort);
        const reply = parseUdp(unframe(lb.send(answer(seen, shortHeader(Buffer.alloc(0)))).frame).packet);
        assert.deepEqual([reply.sourcePort, reply.destinationPort], [destinationPort, sourcePort]);
      }
    }
  });

  it('lead to a server with one port, whose replies each find their own way back', () => {
    const servers = [{ address: `${serverAddress(4, 2)}:8443`, sid: '0002' }];
    const lb = load(
      ['nat', 'dnat'].map((forward, n) =>
        service({ forward, servers, listen: `${VIP[4]}:${n + 2}0000-${n + 2}9999` }),
      ),
    );
    const ports = [20_000, 25_000, 29_999, 30_000, 35_000, 39_999];
    const seen = ports.map((port) =>
      parseUdp(unframe(lb.send(to(port, 4, { sourcePort: 999 })).frame).packet),
    );
    assert.deepEqual(new Set(seen.map(({ destinationPort }) => destinationPort)), new Set([8443]));
    const replies = seen.map((each) =>
      parseUdp(unframe(lb.send(answer(each, shortHeader(Buffer.alloc(0)))).frame).packet),
    );
    assert.deepEqual(
      replies.map(({ sourcePort }) => sourcePort),
      ports,
    );
  });

  it("may overlap those of other addresses, and win over a wildcard's port", () => {
    const other = '203.0.113.11';
    const listens = [`${VIP[4]}:400-500`, `${other}:450-65535`, '0.0.0.0:443', '0.0.0.0:490-510'];
    const lb = load(
      listens.map((listen, n) =>
        service({ forward: 'l2', listen, servers: [{ address: serverAddress(4, n), sid: '0002' }] }),
      ),
      { localAddresses: [VIP[4], other] },
    );
    const serviceAt = (destination: string, port: number): number => {
      const [, result] = [1, 2].map(() => lb.send(to(port, 4, { destination, sourcePort: 999 })));
      return result.outcome === 'pass_other'
        ? -1
        : listens.findIndex((_, n) => serverAddress(4, n) === lb.serverOf(result));
    };
    const ports = [399, 400, 443, 444, 449, 450, 500, 501, 510, 511, 65_535];
    assert.deepEqual(
      ports.map((port) => serviceAt(VIP[4], port)),
      [-1, 0, 0, 0, 0, 0, 0, 3, 3, -1, -1],
    );
    assert.deepEqual(
      ports.map((port) => serviceAt(other, port)),
      [-1, -1, 2, -1, -1, 1, 1, 1, 1, 1, 1],
    );
  });

  it('keep their flows when a reload moves their ends', () => {
    const lb = load(service({ listen: `${VIP[4]}:20000-29999` }));
    const seen = parseUdp(unframe(lb.send(to(25_000)).frame).packet);
    lb.reload({ services: [service({ listen: `${VIP[4]}:21000-31000` })] });
    assert.equal(lb.send(answer(seen, shortHeader(Buffer.alloc(0)))).outcome, 'forward_reply');
    assert.deepEqual(
      [20_500, 30_500].map((port) => lb.send(to(port)).outcome),
      ['pass_other', 'forward_cid'],
    );
  });
});
