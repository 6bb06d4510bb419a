// A flow's first packets take the long way and later ones the express lane. No packet may tell which.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { formatEndpoint } from '../../src/config/address.js';
import { answer, frame, mac, parseUdp, shortHeader, udpPacket, unframe } from '../support/frames.js';
import { until } from '../support/process.js';
import { balancers, cidFor, FAMILIES, fromClient, service, VIP } from './setup.js';

describe('the express lane', function () {
  const load = balancers();
  const shortcutsOf = (lb) => lb.balancer.map('shortcuts').mmap();
  const warm = (lb, request, framing?) => [0, 1, 2].forEach(() => lb.send(request, framing));

  for (const forward of ['nat', 'dnat', 'l2', 'ipip', 'gue']) {
    it(`gives what the long way gives over ${forward}`, () => {
      for (const family of FAMILIES) {
        const listen = formatEndpoint({ address: VIP[family], port: 443 });
        const lb = load(service({ forward, listen }, family), { path: () => ({ mtu: 1400 }) });
        const request = fromClient(shortHeader(cidFor(2), randomBytes(77)), { trafficClass: 0x2e }, family);
        const growth = lb.send(request).frame.length - frame(udpPacket(request)).length;
        const ofSize = (size) => ({
          ...request,
          payload: Buffer.concat([request.payload], size - (family === 4 ? 28 : 48)),
        });
        const inputs = [
          request,
          { ...request, ttl: 1 },
          { ...request, checksum: 'none' },
          { ...request, payload: shortHeader(cidFor(3)) },
          { ...request, payload: request.payload.subarray(0, 9) },
          ofSize(1400 - growth),
          ofSize(1401 - growth),
        ].map((datagram) => frame(udpPacket(datagram)));
        inputs.push(
          inputs[0].subarray(0, -1),
          Buffer.concat([inputs[0], Buffer.alloc(4)]),
          frame(udpPacket(request), { to: mac(9) }),
        );

        for (const input of inputs) {
          warm(lb, request);
          const quick = lb.run(input);
          shortcutsOf(lb).fill(0);
          assert.deepEqual(quick, lb.run(input));
        }
      }
    });
  }

  it('is what a repeated packet takes', () => {
    const lb = load(service({ forward: 'ipip' }), { ticksPerSecond: 1_000_000 });
    const request = fromClient(shortHeader(cidFor(2)));
    warm(lb, request);
    // With no listener left, only a packet that skips the stages is still forwarded.
    lb.balancer.map('listeners').mmap().fill(0);
    assert.equal(lb.send(request).outcome, 'forward_cid');
    shortcutsOf(lb).fill(0);
    assert.equal(lb.send(request).outcome, 'pass_other');
  });

  it('leaves a full cache to the flows that use it, and takes a place that has lapsed', () => {
    const lb = load(service({ forward: 'ipip' }), { ticksPerSecond: 1_000_000 });
    const request = fromClient(shortHeader(cidFor(2)));
    warm(lb, request);
    const cache = shortcutsOf(lb);
    const at = cache.findIndex(Boolean) & ~15;
    const another = Buffer.from(cache.subarray(at, at + 16));
    const [TAG, EPOCH] = [1, 7];
    another[TAG] ^= 1;

    for (const [age, displaced] of [
      [0, false],
      [2, true],
    ] as const) {
      another[EPOCH] -= age;
      const before = Buffer.from(cache.fill(another));
      assert.equal(lb.send(request).outcome, 'forward_cid');
      assert.equal(!cache.equals(before), displaced);
    }
  });

  it("notices a client's packets coming from another neighbour, and back", () => {
    const lb = load(service());
    const request = fromClient(shortHeader(cidFor(1)));
    for (const from of [mac(7), mac(8), mac(7)]) {
      warm(lb, request, { from });
      const seen = parseUdp(unframe(lb.send(request, { from }).frame).packet);
      assert.deepEqual(unframe(lb.send(answer(seen, Buffer.alloc(30))).frame).to, from);
    }
  });

  it('renews the leases of a flow that takes it', async () => {
    const lb = load(service({ idle_timeout: 1 }));
    const request = fromClient(shortHeader(cidFor(1)));
    warm(lb, request);
    const expiries = () => ['flows', 'translations'].map((name) => Buffer.from(lb.balancer.map(name).mmap()));
    const before = expiries();
    await until('a renewal', () => {
      lb.send(request);
      return expiries().every((table, index) => !table.equals(before[index]));
    });
  });
});
