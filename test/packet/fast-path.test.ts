// A flow's first packets take the slow path and later ones the fast path. No packet may tell which.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { layouts } from '../../src/balancer/layouts.js';
import { jiffies } from '../../src/balancer/leases.js';
import { Flows } from '../../src/balancer/state-tables.js';
import { formatEndpoint } from '../../src/config/values/address.js';
import { encodeCid } from '../../src/quic/cid/index.js';
import {
  answer,
  frame,
  initial,
  longHeader,
  mac,
  parseUdp,
  shortHeader,
  udpPacket,
  unframe,
} from '../../testbed/frames.js';
import { until } from '../../testbed/process.js';
import { balancers, cidFor, FAMILIES, fromClient, service, unroutableCid, VIP } from './setup.js';

describe('the fast path', function () {
  const load = balancers();
  const sentBy = (result) => parseUdp(unframe(result.frame).packet);

  /** A flow stays on the slow path until its server has vouched for it or, under direct return, it has lasted. */
  function warm(lb, request, framing?) {
    lb.send(request, framing);
    if (lb.balancer.config.services[0].idleTimeoutMs > 2000) lb.age(2);
    for (let i = 0; i < 3; i++) {
      const result = lb.send(request, framing);
      if (lb.balancer.config.services[0].forward.endsWith('nat'))
        lb.send(answer(sentBy(result), Buffer.alloc(30)));
    }
  }

  for (const forward of ['nat', 'dnat', 'l2', 'ipip', 'gue']) {
    it(`gives what the slow path gives over ${forward}`, () => {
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
          { ...request, payload: shortHeader(cidFor(3), randomBytes(30)) },
          { ...request, payload: request.payload.subarray(0, 9) },
          ofSize(1400 - growth),
          ofSize(1401 - growth),
        ].map((datagram) => frame(udpPacket(datagram)));
        inputs.push(
          inputs[0].subarray(0, -1),
          Buffer.concat([inputs[0], Buffer.alloc(4)]),
          frame(udpPacket(request), { to: mac(9) }),
        );

        // The other server's CID comes last, as it takes its socket off the fast path.
        inputs.push(...inputs.splice(3, 1));
        for (const input of inputs) {
          warm(lb, request);
          const quick = lb.run(input);
          lb.leaveFastPath();
          assert.deepEqual(quick, lb.run(input));
        }
      }
    });
  }

  const encrypted = { conf_id: 0, sid_len: 2, nonce_len: 6, key: '0f'.repeat(16) };
  for (const [what, settings] of Object.entries({
    'a clear CID under direct return': { forward: 'ipip' },
    'a clear CID under nat': {},
    'an encrypted CID': { forward: 'ipip', cid_configs: [encrypted] },
    'a random CID': { forward: 'ipip', cid_configs: [{ conf_id: 1, sid_len: 2, nonce_len: 6 }] },
  })) {
    it(`is what ${what} takes, once its flow is known`, () => {
      const lb = load(service(settings), { ticksPerSecond: 1_000_000 });
      const [config] = lb.balancer.config.services[0].cidConfigs;
      const cid = config.key ? encodeCid(config, Buffer.of(0, 2), randomBytes(6)) : cidFor(2);
      const request = fromClient(shortHeader(cid, randomBytes(30)));
      warm(lb, request);
      // Only the slow path looks at this, so only a packet that skips it is still forwarded.
      for (const { slot } of lb.balancer.services[0].servers) lb.balancer.serverRecord(slot).set('mtu', 0);
      assert.equal(lb.send(request).verdict, 'tx');
      lb.leaveFastPath();
      assert.equal(lb.send(request).outcome, 'drop_no_next_hop');
    });
  }

  it('is what renews the lease of a flow that needs no state', () => {
    const lb = load(service({ forward: 'ipip' }), { ticksPerSecond: 1_000_000 });
    const request = fromClient(shortHeader(cidFor(2), randomBytes(30)));
    lb.send({ ...request, payload: initial({ dcid: cidFor(2) }) });
    lb.send({ ...request, payload: longHeader({ dcid: cidFor(2) }) });
    const filter = lb.balancer.map('recent_flows').mmap().fill(0);
    for (const { slot } of lb.balancer.services[0].servers) lb.balancer.serverRecord(slot).set('mtu', 0);
    assert.equal(lb.send(request).verdict, 'tx');
    assert.ok(filter.some(Boolean), 'the filter does not know the flow');
  });

  it('revives no flow that has outlasted idle_timeout', async () => {
    const lb = load(service({ idle_timeout: 1 }));
    const request = fromClient(shortHeader(cidFor(2), randomBytes(30)));
    warm(lb, request);
    const before = lb.events().flows_created;
    await sleep(1100);
    lb.send(request);
    assert.equal(lb.events().flows_created, before + 1);
  });

  it('remembers a new flow in a flood by its second packet, if not by its first', () => {
    const lb = load(service({ forward: 'l2' }), { ticksPerSecond: 1_000_000 });
    const [packets, layout] = [lb.balancer.map('packets'), layouts().struct('packet')];
    const flooded = packets.lookup(0);
    for (let at = 0; at < flooded.length; at += layout.size) {
      flooded.writeBigUInt64LE(BigInt(jiffies() - 1000), at + layout.offsetOf('pace_since'));
      flooded.writeBigUInt64LE(1_000_000n, at + layout.offsetOf('paced_openings'));
    }
    packets.update(0, flooded);

    const first = fromClient(initial({ dcid: unroutableCid(1) }));
    const server = lb.serverOf(lb.send(first));
    assert.deepEqual([lb.events().flows_deferred, lb.events().flows_created], [1, 0]);
    assert.equal(lb.serverOf(lb.send({ ...first, payload: longHeader({ dcid: unroutableCid(2) }) })), server);
    assert.equal(lb.send({ ...first, payload: shortHeader(unroutableCid(3)) }).outcome, 'forward_flow');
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

  for (const forward of ['nat', 'l2']) {
    it(`keeps the flows that take it alive, over ${forward}`, async () => {
      const lb = load(service({ forward, idle_timeout: 4 }));
      const request = fromClient(shortHeader(cidFor(1), randomBytes(30)));
      warm(lb, request);
      const lastUse = () => {
        const leases = new Flows(lb.balancer.map('flows').mmap());
        for (let id = 0; id < leases.count; id++) if (leases.grade(id)) return leases.used(id);
      };
      const before = lastUse();
      await until('a renewal', () => lb.send(request) && lastUse() !== before);
    });
  }
});
