// Builds and takes apart Ethernet frames, with every checksum computed and verified in full.
import assert from 'node:assert/strict';
import { addressBytes, addressText, familyOf } from '../src/config/values/address.js';

export const PROTOCOL = { icmp: 1, ipip: 4, tcp: 6, udp: 17, ipv6: 41, icmpv6: 58 };

export const mac = (last: number): Buffer => Buffer.of(2, 0, 0, 0, last >> 8, last & 0xff);
export const BALANCER_MAC = mac(1);
export const ROUTER_MAC = mac(0xfe);

export function u16(value: number): Buffer {
  return Buffer.of(value >> 8, value & 0xff);
}

export function u32(value: number): Buffer {
  return Buffer.concat([u16(value >>> 16), u16(value & 0xffff)]);
}

/** The ones' complement sum of RFC 1071. */
export function sum(...parts: Buffer[]): number {
  const octets = Buffer.concat(parts);
  let total = 0;
  for (let i = 0; i < octets.length; i += 2) total += (octets[i] << 8) | (octets[i + 1] ?? 0);
  while (total > 0xffff) total = (total & 0xffff) + (total >>> 16);
  return total;
}

export function wireAddress(address: string): Buffer {
  return addressBytes(address).subarray(familyOf(address) === 4 ? 12 : 0);
}

export function pseudoHeader(source: string, destination: string, protocol: number, length: number): Buffer {
  return Buffer.concat([wireAddress(source), wireAddress(destination), u16(protocol), u16(length)]);
}

export interface IpFields {
  source: string;
  destination: string;
  trafficClass?: number;
  ttl?: number;
  /** IPv4's id and fragment field, or IPv6's flow label. */
  label?: number;
}

export interface Datagram extends IpFields {
  sourcePort: number;
  destinationPort: number;
  payload: Buffer;
  /** `unfinished` is what a sender leaves for its offload. */
  checksum?: 'none' | 'unfinished';
}

export function ipPacket(
  fields: IpFields,
  protocol: number,
  body: Buffer,
  options = Buffer.alloc(0),
): Buffer {
  const { source, destination, trafficClass = 0, ttl = 64 } = fields;
  const addresses = [wireAddress(source), wireAddress(destination)];
  if (familyOf(source) === 6) {
    const first = u32(((6 << 28) | (trafficClass << 20) | (fields.label ?? 0)) >>> 0);
    return Buffer.concat([first, u16(body.length), Buffer.of(protocol, ttl), ...addresses, body]);
  }
  const length = 20 + options.length;
  const header = Buffer.concat([
    Buffer.of(0x40 | (length / 4), trafficClass),
    u16(length + body.length),
    u32(fields.label ?? 0x4000),
    Buffer.of(ttl, protocol, 0, 0),
    ...addresses,
    options,
  ]);
  header.writeUInt16BE(~sum(header) & 0xffff, 10);
  return Buffer.concat([header, body]);
}

export function udpSegment({
  source,
  destination,
  sourcePort,
  destinationPort,
  payload,
  checksum,
}: Datagram): Buffer {
  const segment = Buffer.concat([
    u16(sourcePort),
    u16(destinationPort),
    u16(8 + payload.length),
    u16(0),
    payload,
  ]);
  const pseudo = pseudoHeader(source, destination, PROTOCOL.udp, segment.length);
  if (checksum === 'unfinished') segment.writeUInt16BE(sum(pseudo), 6);
  if (!checksum) segment.writeUInt16BE(~sum(pseudo, segment) & 0xffff || 0xffff, 6);
  return segment;
}

export function udpPacket(datagram: Datagram): Buffer {
  return ipPacket(datagram, PROTOCOL.udp, udpSegment(datagram));
}

export function icmpPacket(fields: IpFields, type: number, code: number, mtu: number, quote: Buffer): Buffer {
  const ipv6 = familyOf(fields.source) === 6;
  const message = Buffer.concat([Buffer.of(type, code, 0, 0), u32(mtu), quote]);
  const pseudo = pseudoHeader(fields.source, fields.destination, PROTOCOL.icmpv6, message.length);
  message.writeUInt16BE(~(ipv6 ? sum(pseudo, message) : sum(message)) & 0xffff, 2);
  return ipPacket(fields, ipv6 ? PROTOCOL.icmpv6 : PROTOCOL.icmp, message);
}

export interface Framing {
  to?: Buffer;
  from?: Buffer;
  vlan?: number;
}

export function frame(packet: Buffer, { to = BALANCER_MAC, from = ROUTER_MAC, vlan }: Framing = {}): Buffer {
  const tag = vlan === undefined ? [] : [u16(0x8100), u16(vlan)];
  return Buffer.concat([to, from, ...tag, u16(packet[0] >> 4 === 6 ? 0x86dd : 0x0800), packet]);
}

export function unframe(
  octets: Buffer,
): Required<Pick<Framing, 'to' | 'from'>> & Framing & { packet: Buffer } {
  const tagged = octets.readUInt16BE(12) === 0x8100;
  const packet = octets.subarray(tagged ? 18 : 14);
  assert.equal(octets.readUInt16BE(tagged ? 16 : 12), packet[0] >> 4 === 6 ? 0x86dd : 0x0800);
  const vlan = tagged ? octets.readUInt16BE(14) : undefined;
  return { to: octets.subarray(0, 6), from: octets.subarray(6, 12), vlan, packet };
}

export function parseIp(packet: Buffer): Required<IpFields> & { protocol: number; body: Buffer } {
  const address = (from: number, to: number): string => addressText(packet.subarray(from, to));
  if (packet[0] >> 4 === 6) {
    return {
      source: address(8, 24),
      destination: address(24, 40),
      trafficClass: (packet.readUInt16BE(0) >> 4) & 0xff,
      ttl: packet[7],
      label: packet.readUInt32BE(0) & 0xfffff,
      protocol: packet[6],
      body: packet.subarray(40, 40 + packet.readUInt16BE(4)),
    };
  }
  assert.equal(sum(packet.subarray(0, 20)), 0xffff, 'the IPv4 header checksum');
  return {
    source: address(12, 16),
    destination: address(16, 20),
    trafficClass: packet[1],
    ttl: packet[8],
    label: packet.readUInt32BE(4),
    protocol: packet[9],
    body: packet.subarray(20, packet.readUInt16BE(2)),
  };
}

/** Fails unless building the result gives the same packet back, which checks every length and checksum. */
export function parseUdp(packet: Buffer): Datagram {
  const { protocol, body, ...fields } = parseIp(packet);
  assert.equal(protocol, PROTOCOL.udp);
  const datagram: Datagram = {
    ...fields,
    sourcePort: body.readUInt16BE(0),
    destinationPort: body.readUInt16BE(2),
    payload: body.subarray(8),
    ...(body.readUInt16BE(6) === 0 && familyOf(fields.source) === 4 && { checksum: 'none' }),
  };
  const rebuilt = udpPacket(datagram);
  assert.equal(packet.subarray(0, rebuilt.length).toString('hex'), rebuilt.toString('hex'));
  return datagram;
}

/** The way back for a datagram. */
export function answer(
  { source, destination, sourcePort, destinationPort }: Datagram,
  payload: Buffer,
): Datagram {
  return {
    source: destination,
    destination: source,
    sourcePort: destinationPort,
    destinationPort: sourcePort,
    payload,
  };
}

export function shortHeader(cid: Buffer, rest: Buffer = Buffer.alloc(40, 0xa5)): Buffer {
  return Buffer.concat([Buffer.of(0x40), cid, rest]);
}

export interface LongHeader {
  first?: number;
  version?: number;
  dcid: Buffer;
  scid?: Buffer;
  rest?: Buffer;
}

/** A Handshake packet of version 1, unless told otherwise. */
export function longHeader({
  first = 0xe0,
  version = 1,
  dcid,
  scid = Buffer.alloc(0),
  rest = Buffer.alloc(40),
}: LongHeader): Buffer {
  return Buffer.concat([
    Buffer.of(first),
    u32(version),
    Buffer.of(dcid.length),
    dcid,
    Buffer.of(scid.length),
    scid,
    rest,
  ]);
}

export function initial(header: LongHeader & { token?: Buffer; size?: number }): Buffer {
  const { token = Buffer.alloc(0), size = 1200, version } = header;
  const rest = Buffer.concat([u16(0x4000 | token.length), token]);
  const start = longHeader({ first: version === 0x6b3343cf ? 0xd0 : 0xc0, ...header, rest });
  return Buffer.concat([start], size);
}
