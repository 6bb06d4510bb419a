import assert from 'node:assert/strict';
import {
  answer,
  frame,
  ipPacket,
  mac,
  parseUdp,
  PROTOCOL,
  shortHeader,
  udpPacket,
  udpSegment,
  unframe,
} from '../../testbed/frames.js';
import { balancers, cidFor, FAMILIES, fromClient, serverAddress, service, VIP } from './setup.js';

const request = (family = 4, fields?) => fromClient(shortHeader(cidFor(1)), fields, family);

describe('what the balancer takes for its own', function () {
  const load = balancers();
  let lb;
  before(() => (lb = load(service(), { links: [{ upperMacs: [mac(0x55)] }] })));

  const assertPasses = (input, outcome = 'pass_other') =>
    assert.deepEqual(lb.run(input), { verdict: 'pass', outcome, frame: input });

  it('passes other traffic untouched', () => {
    for (const family of FAMILIES) {
      assertPasses(frame(udpPacket(request(family, { destinationPort: 444 }))));
      assertPasses(frame(udpPacket(request(family, { destination: serverAddress(family, 1) }))));
      assertPasses(frame(ipPacket(request(family), PROTOCOL.tcp, udpSegment(request(family)))));
    }
    assertPasses(frame(udpPacket(request())).fill(6, 13, 14));
    assertPasses(frame(udpPacket(request())).subarray(0, 14));
  });

  it("takes frames for the MACs of the link's devices, and no others", () => {
    assert.equal(lb.send(request(), { to: mac(0x55) }).outcome, 'forward_cid');
    assertPasses(frame(udpPacket(request()), { to: mac(0x56) }));
  });

  it('does not take IPv6 to a mapped address for IPv4', () => {
    const packet = udpPacket(request(6));
    Buffer.from('00000000000000000000ffffcb00710a', 'hex').copy(packet, 24);
    assertPasses(frame(packet));
  });

  const irregular = {
    'IPv4 options': [
      4,
      'drop_ip_options',
      (d) => ipPacket(d, PROTOCOL.udp, udpSegment(d), Buffer.of(1, 1, 1, 0)),
    ],
    'a first IPv4 fragment with options': [
      4,
      'drop_fragment',
      (d) => ipPacket({ ...d, label: 0x2000 }, PROTOCOL.udp, udpSegment(d), Buffer.of(1, 1, 1, 0)),
    ],
    'IPv6 extension headers': [
      6,
      'drop_ip_options',
      (d) =>
        ipPacket(
          d,
          0,
          Buffer.concat([
            Buffer.of(60, 0),
            Buffer.alloc(6),
            Buffer.of(17, 1),
            Buffer.alloc(14),
            udpSegment(d),
          ]),
        ),
    ],
    'a first IPv6 fragment behind an extension header': [
      6,
      'drop_fragment',
      (d) =>
        ipPacket(
          d,
          0,
          Buffer.concat([
            Buffer.of(44, 0, 0, 0, 0, 0, 0, 0),
            Buffer.of(17, 0, 0, 1, 0, 0, 0, 9),
            udpSegment(d),
          ]),
        ),
    ],
    'a UDP length beyond the packet': [
      4,
      'drop_malformed',
      (d) => ipPacket(d, PROTOCOL.udp, udpSegment(d).subarray(0, -1)),
    ],
    'a UDP length under 8': [
      6,
      'drop_malformed',
      (d) => ipPacket(d, PROTOCOL.udp, udpSegment(d).fill(0, 4, 5).fill(7, 5, 6)),
    ],
    'an IP length beyond the frame': [6, 'drop_malformed', (d) => udpPacket(d).subarray(0, -1)],
  };
  for (const [what, [family, outcome, build]] of Object.entries(irregular)) {
    it(`drops ${what} for a service, and passes it for another port`, () => {
      const result = lb.run(frame(build(request(family))));
      assert.deepEqual([result.verdict, result.outcome], ['drop', outcome]);
      assertPasses(frame(build(request(family, { destinationPort: 444 }))));
    });
  }

  it('passes later fragments that no first one has claimed', () => {
    assertPasses(frame(udpPacket(request(4, { label: 0x00b9 }))));
    assertPasses(
      frame(
        ipPacket(
          request(6),
          44,
          Buffer.concat([Buffer.of(17, 0, 5, 0xc8, 0, 0, 0, 9), udpSegment(request(6))]),
        ),
      ),
    );
  });

  it('passes a tagged frame on a link without VLANs', () => {
    assertPasses(frame(udpPacket(request()), { vlan: 7 }), 'pass_unknown_vlan');
  });

  it('takes a tag with a priority alone for none', () => {
    const untagged = frame(udpPacket(request()));
    const tagged = Buffer.concat([
      untagged.subarray(0, 12),
      Buffer.from('8100a000', 'hex'),
      untagged.subarray(12),
    ]);
    const result = lb.run(tagged);
    assert.equal(result.outcome, 'forward_cid');
    assert.deepEqual(result, lb.run(untagged));
  });

  it('serves a wildcard on each local address, unless another service names that address', () => {
    const services = [
      service({ listen: ':443', forward: 'l2' }),
      service({ listen: `${VIP[4]}:443`, forward: 'l2' }, 6),
    ];
    const wild = load(services, { localAddresses: [VIP[4], VIP[6], '192.0.2.1'] });
    assert.equal(wild.serverOf(wild.send(request(4))), serverAddress(6, 1));
    assert.equal(wild.serverOf(wild.send(request(6))), serverAddress(4, 1));
    assert.equal(wild.serverOf(wild.send(request(4, { destination: '192.0.2.1' }))), serverAddress(4, 1));
    assert.equal(wild.send(request(4, { destination: '192.0.2.2' })).outcome, 'pass_other');
  });
});

describe('links', function () {
  const load = balancers();
  const LOOPBACK = { loopback: true, relays: true, native: false, mac: Buffer.alloc(6), mtu: 65536 };
  const onLoopback = { to: LOOPBACK.mac, from: LOOPBACK.mac };

  it('moves frames between VLANs, and replies on the one that the client came from', () => {
    const lb = load(service(), { links: [{ vlans: [7, 4094] }], path: () => ({ vlan: 4094 }) });
    for (const vlan of [7, undefined]) {
      const sent = unframe(lb.send(request(), { vlan }).frame);
      assert.equal(sent.vlan, 4094);
      const returned = unframe(
        lb.send(answer(parseUdp(sent.packet), Buffer.alloc(30)), { vlan: 4094 }).frame,
      );
      assert.deepEqual([returned.vlan, parseUdp(returned.packet).source], [vlan, VIP[4]]);
    }
    assert.equal(lb.send(request(), { vlan: 8 }).outcome, 'pass_unknown_vlan');
  });

  it('redirects between two native links, from the MAC of each', () => {
    const lb = load(service(), { links: [{}, {}], path: () => ({ linkSlot: 1 }) });
    const sent = lb.send(request());
    assert.deepEqual([sent.verdict, unframe(sent.frame).from], ['redirect', mac(2)]);
    const returned = lb.send(
      answer(parseUdp(unframe(sent.frame).packet), Buffer.alloc(30)),
      { to: mac(2) },
      1,
    );
    assert.deepEqual([returned.verdict, unframe(returned.frame).from], ['redirect', mac(1)]);
  });

  it('counts packets for a server with no next hop', () => {
    assert.equal(load(service(), { path: () => null }).send(request()).outcome, 'drop_no_next_hop');
  });

  it('lets nothing from the network pass for loopback traffic', () => {
    const local = service({
      listen: [`${VIP[4]}:443`, '127.0.0.1:443'],
      servers: [{ address: '127.0.0.1:8443', sid: '0001' }],
    });
    const lb = load(local, {
      links: [{}, LOOPBACK],
      path: (source) => ({ linkSlot: 1, source, mac: LOOPBACK.mac }),
    });
    const relayed = lb.send(request());
    assert.deepEqual([relayed.verdict, relayed.outcome], ['pass', 'forward_cid']);
    assert.equal(lb.run(relayed.frame).outcome, 'drop_forged_relay');

    const reply = answer(parseUdp(unframe(relayed.frame).packet), Buffer.alloc(30));
    assert.equal(lb.send(reply).outcome, 'drop_forged_reply');
    assert.equal(lb.send(reply, onLoopback, 1).outcome, 'forward_reply');

    const toLoopback = request(4, { destination: '127.0.0.1' });
    assert.equal(lb.send(toLoopback).outcome, 'pass_other');
    assert.equal(lb.send(toLoopback, onLoopback, 1).outcome, 'forward_cid');
  });

  it('marks frames for the relay with a secret of each balancer, which a reload keeps', () => {
    const relaying = () => load(service(), { links: [{ relays: true }] });
    const markOf = (lb) => lb.send(request()).frame.subarray(6, 10);
    const lb = relaying();
    const mark = markOf(lb);
    assert.equal(mark[0] & 1, 1, 'the group bit, which no real source has');
    assert.notDeepEqual(markOf(relaying()), mark);
    lb.reload({ services: [service()] });
    assert.deepEqual(markOf(lb), mark);
  });
});
