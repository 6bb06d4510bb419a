import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { familyOf } from '../../src/config/values/address.js';
import {
  BALANCER_MAC,
  frame,
  icmpPacket,
  mac,
  parseIp,
  ROUTER_MAC,
  shortHeader,
  udpPacket,
  unframe,
} from '../../testbed/frames.js';
import { ACK, mssOption, SYN } from '../../testbed/tcp-frames.js';
import { TcpConnection } from '../support/actors/tcp-connection.js';
import { PATHS, serviceFor } from './paths.js';
import { balancers, cidFor, CLIENT, fromClient, VIP } from './setup.js';

const ROUTER = { 4: '192.0.2.254', 6: '2001:db8::fe' };
const TOO_BIG = { 4: [3, 4], 6: [2, 0] };
const IP_HEADER = { 4: 20, 6: 40 };
const NAT = { forward: 'nat', from: 4, to: 4 };

/** What a router between the balancer and a server says about a frame that the balancer has sent. */
function errorAbout(sent, mtu, { quoted = 500, kind } = {}) {
  const { packet } = unframe(sent.frame);
  const { source } = parseIp(packet);
  const ends = { source: ROUTER[familyOf(source)], destination: source };
  const [type, code] = kind ?? TOO_BIG[familyOf(source)];
  return frame(icmpPacket(ends, type, code, mtu, packet.subarray(0, quoted)), { from: mac(0x77) });
}

/** Fails unless it is a sound too-big to the client. */
function readTooBig({ frame, outcome }, family) {
  assert.equal(outcome, 'forward_icmp');
  const { to, from, packet } = unframe(frame);
  const { body } = parseIp(packet);
  const [mtu, quote] = [body.readUInt32BE(4), body.subarray(8)];
  const expected = icmpPacket(
    { source: VIP[family], destination: CLIENT[family] },
    ...TOO_BIG[family],
    mtu,
    quote,
  );
  assert.deepEqual([to, from, packet], [ROUTER_MAC, BALANCER_MAC, expected]);
  return { mtu, quote };
}

describe("a router's too-big on the way to a server", function () {
  const load = balancers();
  const datagram = (family = 4) => fromClient(shortHeader(cidFor(1), randomBytes(1350)), {}, family);

  for (const path of PATHS.filter(({ forward }) => forward !== 'l2')) {
    it(`reaches the client as one about its own packet, from ${path.name}`, () => {
      const { forward, from } = path;
      const lb = load(serviceFor(path));
      const request = datagram(from);
      const sent = lb.send(request);
      const growth = sent.frame.length - frame(udpPacket(request)).length;
      const asSent = udpPacket({ ...request, ttl: forward.endsWith('nat') ? 63 : 64 });
      assert.deepEqual(readTooBig(lb.run(errorAbout(sent, 1380)), from), {
        mtu: 1380 - growth,
        quote: asSent.subarray(0, IP_HEADER[from] + 8 + 64),
      });

      const connection = new TcpConnection(lb, from).open();
      const { sequence, sourcePort } = connection;
      const segment = connection.send(ACK, { payload: randomBytes(1380) });
      // RFC 792 asks for no more than eight octets behind the IP header.
      const quoted = forward.endsWith('nat') ? IP_HEADER[path.to] + 8 : 500;
      const { mtu, quote } = readTooBig(lb.run(errorAbout(segment, 1380, { quoted })), from);
      const { source, destination, body } = parseIp(quote);
      assert.deepEqual(
        [mtu, source, destination, body.readUInt16BE(0), body.readUInt16BE(2), body.readUInt32BE(4)],
        [1380 - growth, CLIENT[from], VIP[from], sourcePort, 443, sequence],
      );
    });
  }

  it('allows for a PROXY header, and does not show it', () => {
    const lb = load(serviceFor(NAT, { proxy_protocol: true }));
    const request = datagram();
    const sent = lb.send(request);
    const { mtu, quote } = readTooBig(lb.run(errorAbout(sent, 1380)), 4);
    assert.equal(mtu, 1380 - (sent.frame.length - frame(udpPacket(request)).length));
    assert.deepEqual(quote, udpPacket({ ...request, ttl: 63, checksum: 'none' }).subarray(0, 28 + 64));
    assert.equal(readTooBig(lb.run(errorAbout(sent, 1380, { quoted: 40 })), 4).quote.length, 28);
  });

  it('names no size that the client would ignore', () => {
    const lb = load(serviceFor({ forward: 'ipip', from: 6, to: 6 }));
    const segment = new TcpConnection(lb, 6).open().send(ACK, { payload: randomBytes(1380) });
    assert.equal(readTooBig(lb.run(errorAbout(segment, 1300)), 6).mtu, 1280);
    for (const mtu of [0, 1287])
      assert.equal(lb.run(errorAbout(lb.send(datagram(6)), mtu)).outcome, 'drop_icmp_ignored');
  });

  it('is left to the host if it is corrupt or quotes no flow, as are other errors', () => {
    for (const forward of ['nat', 'dnat', 'ipip', 'gue']) {
      const [lb, other] = [1, 2].map(() => load(serviceFor({ ...NAT, forward })));
      const sent = new TcpConnection(lb).open().send(ACK, { payload: randomBytes(1380) });
      const toAnotherServer = { frame: Buffer.from(sent.frame) };
      toAnotherServer.frame.writeUInt32BE(sent.frame.readUInt32BE(30) - 1, 30);
      toAnotherServer.frame.writeUInt16BE((sent.frame.readUInt16BE(24) % 0xffff) + 1, 24);
      const cases = [
        [other, errorAbout(sent, 1380)],
        [lb, errorAbout(toAnotherServer, 1380)],
        [lb, errorAbout(sent, 1380).fill(1, 38, 39)],
        [lb, errorAbout(sent, 0, { kind: [3, 1] })],
      ];
      for (const [balancer, input] of cases)
        assert.deepEqual(balancer.run(input), { verdict: 'pass', outcome: 'pass_other', frame: input });
    }
  });
});

describe("a narrow link on the clients' side of the balancer", function () {
  const load = balancers();

  it('lowers the MSS in both directions', () => {
    const connection = new TcpConnection(
      load(serviceFor({ ...NAT, forward: 'dnat' }), { links: [{ mtu: 1400 }] }),
    );
    connection.send(SYN, { options: mssOption(1460) });
    const { options } = connection.reply(SYN | ACK, { options: mssOption(1460) });
    assert.deepEqual([connection.seen.options, options], [mssOption(1360), mssOption(1360)]);
  });
});
