import assert from 'node:assert/strict';
import { familyOf } from '../../src/config/values/address.js';
import { openMaps } from '../../src/loader/objects.js';
import { loadDecap } from '../../src/server/decap/load.js';
import { readOutcomes } from '../../src/server/record.js';
import { fragment } from '../../testbed/fragments.js';
import { answer, frame, icmpPacket, ipPacket, PROTOCOL, udpPacket } from '../../testbed/frames.js';
import { VERDICTS } from '../../testbed/kernel-balancer.js';
import { ACK, mssOption, SYN, tcpPacket } from '../../testbed/tcp-frames.js';
import { needs } from '../support/needs.js';
import { CLIENT, FAMILIES, fromClient, VIP } from './setup.js';

const BALANCER = { 4: '192.0.2.15', 6: '2001:db8:b::ffff' };
const SERVER = { 4: '192.0.2.21', 6: '2001:db8::21' };
const STRANGER = { 4: '192.0.2.16', 6: '2001:db8:b::1:0' };
const PORTS = { ipip: 443, gue: 8443 };
const TCP_PORTS = { ipip: 80, gue: 8080 };
const GUE_PORT = 6080;
const WILDCARD_PORT = 4433;
const [NOT_ECT, ECT_1, ECT_0, CE] = [0, 1, 2, 3];
const DSCP = 0xb8;
const SCTP = 132;

describe('decap, packet in and packet out', () => {
  let program, clamp, maps;

  before(function () {
    needs(this, 'root');
    ({ decap: program, clamp } = loadDecap({
      from: [
        { address: '192.0.2.0', length: 28 },
        { address: '2001:db8:b::', length: 112 },
      ],
      to: Object.values(SERVER),
      endpoints: [
        ...Object.values(VIP).flatMap((address) => [
          { service: 'a', address, port: PORTS.ipip, protocols: ['quic'] },
          { service: 'b', address, port: PORTS.gue, guePort: GUE_PORT, protocols: ['quic'] },
          { service: 'd', address, port: TCP_PORTS.ipip, protocols: ['tcp'] },
          { service: 'e', address, port: TCP_PORTS.gue, protocols: ['tcp'], guePort: GUE_PORT },
        ]),
        { service: 'f', address: VIP[4], port: 4500, lastPort: 4599, protocols: ['quic'] },
        { service: 'c', address: '::', port: WILDCARD_PORT, protocols: ['quic'] },
      ],
    }));
    maps = openMaps(program);
  });
  after(() => [program, clamp, ...(maps?.values() ?? [])].forEach((handle) => handle?.close()));

  function run(input) {
    const before = readOutcomes('decap', maps);
    const { verdict, frame } = program.testRun(input);
    const after = readOutcomes('decap', maps);
    const outcome = Object.keys(after)
      .filter((name) => after[name] !== before[name])
      .join();
    return { verdict: VERDICTS[verdict], outcome, frame: frame.toString('hex') };
  }

  const assertBecomes = (input, output, outcome = 'unwrapped_datagram') =>
    assert.deepEqual(run(input), { verdict: 'pass', outcome, frame: output.toString('hex') });
  const assertUntouched = (input, reason) => assertBecomes(input, input, `passed_${reason}`);

  function wrap(mode, family, packet, fields = {}) {
    const outer = { source: BALANCER[family], destination: SERVER[family], ...fields };
    if (mode === 'gue')
      return udpPacket({ sourcePort: 50000, destinationPort: GUE_PORT, payload: packet, ...outer });
    return ipPacket(outer, packet[0] >> 4 === 6 ? PROTOCOL.ipv6 : PROTOCOL.ipip, packet);
  }

  it('unwraps for every port of a range, and no other', () => {
    const to = (destinationPort) =>
      udpPacket(fromClient(Buffer.from('payload'), { sourcePort: 2000, destinationPort }));
    for (const port of [4500, 4501, 4555, 4599])
      assertBecomes(frame(wrap('ipip', 4, to(port))), frame(to(port)));
    for (const port of [4499, 4600]) assertUntouched(frame(wrap('ipip', 4, to(port))), 'unknown_service');
  });

  for (const mode of ['ipip', 'gue']) {
    for (const [inner, outer] of FAMILIES.flatMap((a) => FAMILIES.map((b) => [a, b]))) {
      describe(`IPv${inner} in IPv${outer} by ${mode}`, () => {
        const datagram = (fields = {}) =>
          fromClient(
            Buffer.from('payload'),
            { sourcePort: 2000, destinationPort: PORTS[mode], ...fields },
            inner,
          );
        const packet = udpPacket(datagram());
        const tunnelled = (contents, fields = {}, framing = {}) =>
          frame(wrap(mode, outer, contents, fields), framing);

        it('unwraps a datagram, keeping the MACs and a VLAN tag', () => {
          for (const framing of [{}, { vlan: 0x2123 }])
            assertBecomes(tunnelled(packet, {}, framing), frame(packet, framing));
        });

        it("unwraps an ICMP error only if it quotes a service's reply", () => {
          const icmp = (type, quoted) =>
            icmpPacket({ source: CLIENT[inner], destination: VIP[inner] }, type, 0, 1300, quoted);
          const reply = (fields = {}) => udpPacket(answer(datagram(fields), Buffer.alloc(0)));
          for (const type of inner === 4 ? [3, 11, 12] : [1, 2, 3, 4]) {
            assertBecomes(tunnelled(icmp(type, reply())), frame(icmp(type, reply())), 'unwrapped_icmp');
          }
          for (const other of [
            icmp(inner === 4 ? 5 : 137, reply()),
            icmp(3, reply({ destinationPort: 53 })),
            icmp(3, reply({ destination: SERVER[inner] })),
            icmp(3, reply().subarray(0, -1)),
          ]) {
            assertUntouched(tunnelled(other), 'unknown_service');
          }
        });

        it('unwraps TCP, and errors that quote it, only for a service that takes it', () => {
          const segment = (fields) => tcpPacket({ ...fields, flags: ACK, sequence: 1 });
          const error = (fields) => {
            const quoted = segment(answer(fields, Buffer.alloc(0))).subarray(0, -12);
            return icmpPacket({ source: CLIENT[inner], destination: VIP[inner] }, 3, 0, 1300, quoted);
          };
          const served = datagram({ destinationPort: TCP_PORTS[mode] });
          assertBecomes(tunnelled(segment(served)), frame(segment(served)), 'unwrapped_segment');
          assertBecomes(tunnelled(error(served)), frame(error(served)), 'unwrapped_icmp');
          for (const other of [segment(datagram()), error(datagram()), udpPacket(served)])
            assertUntouched(tunnelled(other), 'unknown_service');
          const header = segment(served).subarray(inner === 4 ? 20 : 40);
          assertUntouched(tunnelled(ipPacket(served, PROTOCOL.tcp, header.subarray(0, 19))), 'malformed');
        });

        it("unwraps fragments for a service's address, and errors that quote a first one", () => {
          const pieces = (fields = {}) =>
            fragment(udpPacket({ ...datagram(fields), payload: Buffer.alloc(99) }), 48, 7);
          for (const piece of pieces()) assertBecomes(tunnelled(piece), frame(piece), 'unwrapped_fragment');
          // Only IPv4 has no wildcard among the services.
          const strays = inner === 4 ? pieces({ destination: SERVER[4] }) : [];
          for (const other of [pieces({ destinationPort: 53 })[0], ...strays])
            assertUntouched(tunnelled(other), 'unknown_service');
          const [first, later] = fragment(udpPacket(answer(datagram(), Buffer.alloc(99))), 48, 7).map(
            (piece) => icmpPacket({ source: CLIENT[inner], destination: VIP[inner] }, 3, 0, 1300, piece),
          );
          assertBecomes(tunnelled(first), frame(first), 'unwrapped_icmp');
          assertUntouched(tunnelled(later), 'unknown_service');
        });

        it("gives a SYN-ACK the MSS of its SYN, or less if the tunnel would not fit the host's own link", () => {
          const overhead = tunnelled(packet).length - frame(packet).length;
          const syn = (sourcePort) =>
            datagram({ destinationPort: TCP_PORTS[mode], sourcePort, payload: Buffer.alloc(0) });
          const odd = (mss) => Buffer.concat([Buffer.of(1), mssOption(mss), Buffer.of(1, 1, 1)]);
          const synAck = (port, options) =>
            frame(
              tcpPacket({ ...answer(syn(port), Buffer.alloc(0)), flags: SYN | ACK, sequence: 9, options }),
            );
          run(tunnelled(tcpPacket({ ...syn(2000), flags: SYN, sequence: 1, options: mssOption(1400) })));
          for (const option of [mssOption, odd]) {
            const cases = [
              [2000, 8960, 1400],
              [2000, 1300, 1300 - overhead],
              [2001, 8960, 8960],
            ];
            for (const [port, offered, expected] of cases)
              assert.deepEqual(
                clamp.testRun(synAck(port, option(offered))).frame,
                synAck(port, option(expected)),
              );
          }
        });

        it('combines the ECN fields as RFC 6040 says', () => {
          // A row for each inner value, a column for each outer: Not-ECT, ECT(1), ECT(0), CE.
          const table = [
            [NOT_ECT, NOT_ECT, NOT_ECT, 'drop'],
            [ECT_1, ECT_1, ECT_1, CE],
            [ECT_0, ECT_1, ECT_0, CE],
            [CE, CE, CE, CE],
          ];
          const marked = (ecn) => udpPacket(datagram({ trafficClass: DSCP | ecn, label: 0x74000 }));
          table.forEach((row, innerEcn) =>
            row.forEach((expected, trafficClass) => {
              const input = tunnelled(marked(innerEcn), { trafficClass });
              if (expected !== 'drop') return assertBecomes(input, frame(marked(expected)));
              const { verdict, outcome } = run(input);
              assert.deepEqual([verdict, outcome], ['drop', 'dropped_congested']);
            }),
          );
        });

        it('leaves alone what is not from a balancer, to this host, for a service', () => {
          assertUntouched(tunnelled(packet, { source: STRANGER[outer] }), 'unknown_source');
          assertUntouched(tunnelled(packet, { destination: STRANGER[outer] }), 'other_host');
          for (const other of [
            udpPacket(datagram({ destinationPort: 53 })),
            udpPacket(datagram({ destination: SERVER[inner] })),
            udpPacket(datagram({ destinationPort: PORTS[mode === 'gue' ? 'ipip' : 'gue'] })),
            ipPacket(datagram(), SCTP, packet.subarray(inner === 4 ? 20 : 40)),
          ]) {
            assertUntouched(tunnelled(other, { trafficClass: CE }), 'unknown_service');
          }
        });

        it('leaves alone a packet that is cut short anywhere', () => {
          for (let length = 1; length < packet.length; length += 3) {
            const padded = Buffer.concat([tunnelled(packet.subarray(0, length)), packet.subarray(length)]);
            assertUntouched(padded, 'malformed');
          }
          assertUntouched(tunnelled(packet).subarray(0, -1), 'malformed');
        });
      });
    }
  }

  it('takes a wildcard for every address of its own family', () => {
    for (const source of Object.values(CLIENT)) {
      const packet = udpPacket(fromClient(Buffer.alloc(9), { source, destinationPort: WILDCARD_PORT }));
      const input = frame(wrap('ipip', 4, packet));
      if (familyOf(source) === 6) assertBecomes(input, frame(packet));
      else assertUntouched(input, 'unknown_service');
    }
  });

  it('leaves alone other traffic, fragments of a tunnel, damaged headers and IPv4 addresses in IPv6', () => {
    const packet = udpPacket(fromClient(Buffer.alloc(9)));
    assertUntouched(frame(packet), 'other');
    assertUntouched(frame(wrap('gue', 4, packet, { destinationPort: GUE_PORT + 1 })), 'other');
    assertUntouched(frame(wrap('ipip', 4, packet, { label: 0x2000 })), 'other');
    assertUntouched(frame(wrap('ipip', 6, packet, { source: '::ffff:c000:20f' })), 'other');
    assertUntouched(
      frame(ipPacket({ source: BALANCER[4], destination: SERVER[4] }, PROTOCOL.ipv6, packet)),
      'malformed',
    );
    for (const checksumOffset of [14 + 10, 14 + 20 + 10]) {
      const damaged = frame(wrap('ipip', 4, packet));
      damaged[checksumOffset] ^= 1;
      assertUntouched(damaged, 'malformed');
    }
  });
});
