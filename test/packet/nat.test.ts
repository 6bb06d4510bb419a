import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { formatEndpoint } from '../../src/config/values/address.js';
import {
  answer,
  BALANCER_MAC,
  frame,
  mac,
  parseUdp,
  ROUTER_MAC,
  shortHeader,
  udpPacket,
  udpSegment,
  unframe,
} from '../../testbed/frames.js';
import { macOf, OWN_ADDRESS } from '../../testbed/kernel-balancer.js';
import { needs } from '../support/needs.js';
import { Network } from '../../testbed/netns.js';
import { udpSocket } from '../support/udp.js';
import { balancers, cidFor, CLIENT, FAMILIES, fromClient, serverAddress, service, VIP } from './setup.js';

const sentBy = (result) => parseUdp(unframe(result.frame).packet);
const onPort8443 = (family, settings?) =>
  service({
    servers: [1, 2].map((n) => ({
      address: formatEndpoint({ address: serverAddress(family, n), port: 8443 }),
      sid: `000${n}`,
    })),
    ...settings,
  });
const ports = (first, count) => ({ natPorts: { first, count, gapFirst: 0, gapLength: 0 } });
const reply = Buffer.from('A reply of odd length');

/** Two replies with one DCID show that the server has a connection with this client. */
function establish(lb, request) {
  const result = lb.send(request);
  if (result.verdict !== 'tx') return undefined;
  for (let i = 0; i < 2; i++) lb.send(answer(sentBy(result), reply));
  return sentBy(result);
}

describe('nat', function () {
  const load = balancers();

  for (const serverFamily of FAMILIES) {
    it(`translates both ways between either family and IPv${serverFamily} servers, with DSCP and ECN`, () => {
      const lb = load(onPort8443(serverFamily));
      const server = serverAddress(serverFamily, 2);
      for (const family of FAMILIES) {
        const request = fromClient(
          shortHeader(cidFor(2), randomBytes(99)),
          { trafficClass: 0xba, ttl: 50 },
          family,
        );
        const forwarded = lb.send(request);
        const expected = {
          ...request,
          source: OWN_ADDRESS[serverFamily],
          sourcePort: sentBy(forwarded).sourcePort,
          destination: server,
          destinationPort: 8443,
          ttl: 49,
        };
        assert.deepEqual(
          forwarded.frame,
          frame(udpPacket(expected), { to: macOf(server), from: BALANCER_MAC }),
        );

        const returned = lb.send({ ...answer(expected, reply), trafficClass: 0x29 }, { from: macOf(server) });
        const toClient = udpPacket({ ...answer(request, reply), trafficClass: 0x29, ttl: 63 });
        assert.deepEqual(returned, {
          verdict: 'tx',
          outcome: 'forward_reply',
          frame: frame(toClient, { to: ROUTER_MAC, from: BALANCER_MAC }),
        });
      }
    });
  }

  it('gives each flow and server a port of its own, outside the ephemeral range, and keeps it', () => {
    const lb = load(onPort8443(4));
    const requests = Array.from({ length: 100 }, () => fromClient(shortHeader(cidFor(1))));
    const portsOf = () => requests.map((request) => sentBy(lb.send(request)).sourcePort);
    const first = portsOf();
    assert.equal(new Set(first).size, requests.length);
    assert.ok(first.every((port) => port >= 1024 && (port < 32768 || port > 60999)));
    assert.ok(first.some((port) => port > 60999));
    lb.reload({ services: [onPort8443(4, { name: 'renamed' })] });
    assert.deepEqual(portsOf(), first);

    const both = [1, 2].map((n) => sentBy(lb.send({ ...requests[0], payload: shortHeader(cidFor(n)) })));
    for (const seen of both)
      assert.equal(sentBy(lb.send(answer(seen, reply))).destinationPort, requests[0].sourcePort);
  });

  it('passes all that is not a reply to the host untouched', () => {
    const lb = load(onPort8443(4));
    const real = answer(sentBy(lb.send(fromClient(shortHeader(cidFor(1))))), reply);
    const changes = [
      { destinationPort: 40000 },
      { sourcePort: 8444 },
      { source: serverAddress(4, 2) },
      { destination: '192.0.2.2' },
    ];
    for (const change of changes) {
      const input = frame(udpPacket({ ...real, ...change }));
      assert.deepEqual(lb.run(input), { verdict: 'pass', outcome: 'pass_other', frame: input });
    }
  });

  it('takes no port that a socket of the host, a service or a known reflector has', async function () {
    needs(this, 'ip');
    const net = new Network();
    try {
      const host = net.host('balancer');
      udpSocket(host, '0.0.0.0', 5354);
      const lb = load([onPort8443(4), service({ listen: `${OWN_ADDRESS[4]}:5356` })], ports(5353, 8));
      const results = host.enter(() =>
        Array.from({ length: 40 }, () => fromClient(shortHeader(cidFor(1)))).map((each) => lb.send(each)),
      );
      const used = new Set(
        results.filter(({ verdict }) => verdict === 'tx').map((result) => sentBy(result).sourcePort),
      );
      assert.deepEqual([...used].sort(), [5357, 5358, 5359, 5360]);
    } finally {
      await net.close();
    }
  });

  it('evicts one-packet flows rather than live ones, counts exhaustion, and recovers', () => {
    const lb = load(onPort8443(4, { idle_timeout: 30 }), ports(20000, 8));
    const newFlow = () => fromClient(shortHeader(cidFor(1)));
    const live = newFlow();
    const { sourcePort } = establish(lb, live);
    for (let i = 0; i < 50; i++) assert.notEqual(sentBy(lb.send(newFlow())).sourcePort, sourcePort);
    assert.equal(sentBy(lb.send(live)).sourcePort, sourcePort);
    assert.ok(lb.events().evictions > 0);

    for (const flow of Array.from({ length: 30 }, newFlow)) establish(lb, flow);
    assert.equal(lb.send(newFlow()).outcome, 'drop_nat_exhausted');
    lb.age(3);
    assert.equal(lb.send(newFlow()).outcome, 'forward_cid');
  });

  it('expires an idle flow, but not one on which only the server sends', () => {
    const lb = load(onPort8443(4, { idle_timeout: 30 }));
    const request = fromClient(shortHeader(cidFor(1)));
    const back = answer(establish(lb, request), reply);
    for (let i = 0; i < 3; i++) {
      lb.age(20);
      assert.equal(lb.send(back).outcome, 'forward_reply');
    }
    lb.age(31);
    assert.equal(lb.send(back).outcome, 'pass_other');
  });

  it("replies by the neighbour of the client's last packet", () => {
    const lb = load(onPort8443(4));
    const request = fromClient(shortHeader(cidFor(1)));
    for (const from of [mac(7), mac(8)]) {
      const seen = sentBy(lb.send(request, { from }));
      assert.deepEqual(unframe(lb.send(answer(seen, reply)).frame).to, from);
    }
  });

  it('drops a packet whose TTL runs out', () => {
    assert.equal(
      load(onPort8443(4)).send(fromClient(shortHeader(cidFor(1)), { ttl: 1 })).outcome,
      'drop_ttl_expired',
    );
  });

  describe('checksums', () => {
    it('leaves none as none on IPv4, and makes one for IPv6', () => {
      for (const family of FAMILIES) {
        const lb = load(onPort8443(family));
        for (const length of [0, 1, 117, 118, 119, 1301]) {
          const request = fromClient(shortHeader(cidFor(1), randomBytes(length)), { checksum: 'none' });
          assert.equal(sentBy(lb.send(request)).checksum, family === 4 ? 'none' : undefined);
        }
      }
    });

    it('sends one that comes to zero as ffff', () => {
      const lb = load(onPort8443(4));
      const request = fromClient(shortHeader(cidFor(1), Buffer.alloc(2)));
      // Adding a datagram's own checksum to its payload brings the sum to zero.
      udpSegment(sentBy(lb.send(request))).copy(request.payload, 10, 6, 8);
      assert.equal(lb.send(request).frame.readUInt16BE(40), 0xffff);
    });

    it("finishes one that the sender's offload did not, in native mode", () => {
      const host = { links: [{ unfinishedChecksums: true }] };
      for (const lb of [load(onPort8443(4), host), load(service({ forward: 'l2' }), host)]) {
        for (const family of FAMILIES) {
          const request = fromClient(
            shortHeader(cidFor(1), randomBytes(701)),
            { checksum: 'unfinished' },
            family,
          );
          assert.deepEqual(sentBy(lb.send(request)).payload, request.payload);
        }
      }
    });

    it('leaves such a checksum for the device in generic mode', () => {
      const lb = load(onPort8443(4), { links: [{ native: false, unfinishedChecksums: true }] });
      const request = fromClient(shortHeader(cidFor(1)), {}, 6);
      const finished = sentBy(lb.send(request));
      const { packet } = unframe(lb.send({ ...request, checksum: 'unfinished' }).frame);
      assert.deepEqual(packet, udpPacket({ ...finished, checksum: 'unfinished' }));
    });
  });
});

describe('dnat', function () {
  const load = balancers();

  for (const family of FAMILIES) {
    it(`shows the server the IPv${family} client, and answers from the address that the client used`, () => {
      const second = family === 4 ? '203.0.113.11' : '2001:db8:10::11';
      const listen = [VIP[family], second].map((address) => formatEndpoint({ address, port: 443 }));
      const lb = load(onPort8443(family, { forward: 'dnat', listen }));
      const first = fromClient(shortHeader(cidFor(2)), { trafficClass: 0xb9 }, family);
      const requests = [first, { ...first, destination: second }];
      const seen = requests.map((request) => sentBy(lb.send(request)));
      assert.equal(seen[0].sourcePort, first.sourcePort);
      for (const index of [0, 1, 0, 1]) {
        const { sourcePort } = seen[index];
        const expected = {
          ...requests[index],
          sourcePort,
          destination: serverAddress(family, 2),
          destinationPort: 8443,
          ttl: 63,
        };
        assert.deepEqual(unframe(lb.send(requests[index]).frame).packet, udpPacket(expected));
        for (const each of [0, 1]) {
          const { packet } = unframe(
            lb.send({ ...answer(seen[each], reply), trafficClass: 0, ttl: 64 }).frame,
          );
          assert.deepEqual(packet, udpPacket({ ...answer(requests[each], reply), trafficClass: 0, ttl: 63 }));
        }
        assert.equal(lb.send({ ...answer(expected, reply), destinationPort: 1 }).outcome, 'pass_other');
      }
    });
  }
});

describe('the PROXY header', function () {
  const load = balancers();
  const longest = '2001:db88:ffff:ffff:ffff:ffff:ffff:ffff';
  let lb;
  before(() => {
    const listen = [
      '1.1.1.1:1',
      '203.100.113.200:65535',
      '[1::]:1',
      `[${longest}]:65535`,
      `[${VIP[6]}]:443`,
      `${VIP[4]}:443`,
    ];
    lb = load(onPort8443(4, { proxy_protocol: true, listen }));
  });

  function assertHeader(fields) {
    for (const length of [30, 31]) {
      const request = fromClient(shortHeader(cidFor(1), randomBytes(length)), fields);
      const { source, destination, sourcePort, destinationPort, payload } = request;
      const header = `PROXY QUICV${source.includes(':') ? 6 : 4} ${source} ${destination} ${sourcePort} ${destinationPort}\r\n`;
      assert.equal(sentBy(lb.send(request)).payload.toString('latin1'), header + payload.toString('latin1'));
    }
  }

  it('is exact for the shortest and the longest texts', () => {
    assertHeader({ source: '1.0.0.1', destination: '1.1.1.1', sourcePort: 0, destinationPort: 1 });
    assertHeader({
      source: '198.255.100.255',
      destination: '203.100.113.200',
      sourcePort: 65535,
      destinationPort: 65535,
    });
    assertHeader({ source: '::', destination: '1::', sourcePort: 9, destinationPort: 1 });
    assertHeader({ source: longest, destination: longest, sourcePort: 10000, destinationPort: 65535 });
    assertHeader({ source: CLIENT[4], checksum: 'none' });
  });

  it('shortens every pattern of zero groups as RFC 5952 does', () => {
    const groups = ['1', 'f', '10', 'ff', '100', 'fff', '1000', 'abcd'];
    for (let zeros = 0; zeros < 256; zeros++) {
      const full = groups.map((group, index) => (zeros & (1 << index) ? '0' : group)).join(':');
      assertHeader({ source: new URL(`http://[${full}]`).hostname.slice(1, -1) });
    }
  });

  it('is not put on replies', () => {
    const seen = sentBy(lb.send(fromClient(shortHeader(cidFor(1)))));
    assert.deepEqual(sentBy(lb.send(answer(seen, reply))).payload, reply);
  });
});
