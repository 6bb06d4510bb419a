// The IP packets that commands make up, mostly as a pretended client, and those that come back.

import { addressBytes, addressText, familyOf } from '../config/values/address.js';
import type { Endpoint } from '../config/model.js';
import { IP_HEADER, TCP_HEADER, UDP_HEADER } from './header-lengths.js';

const [ICMP, TCP, UDP] = [1, 6, 17];
const HOP_LIMIT = 64;
const DONT_FRAGMENT = 0x4000;
const ECHO_REQUEST = { 4: 8, 6: 128 };
const ECHO_REPLY = { 4: 0, 6: 129 };
const OPTION = { end: 0, nop: 1, mss: 2 };
export const [FIN, SYN, RST, ACK] = [0x01, 0x02, 0x04, 0x10];

export interface Ends {
  readonly client: Endpoint;
  readonly service: Endpoint;
}

export function udpPacket(ends: Ends, payload: Buffer): Buffer {
  const datagram = Buffer.concat([Buffer.alloc(UDP_HEADER), payload]);
  datagram.writeUInt16BE(datagram.length, 4);
  return ipPacket(ends, UDP, datagram, 6);
}

export function tcpPacket(
  ends: Ends,
  flags: number,
  sequence: number,
  acknowledged = 0,
  mss?: number,
): Buffer {
  const segment = Buffer.concat([
    Buffer.alloc(TCP_HEADER),
    mss ? shorts((OPTION.mss << 8) | 4, mss) : Buffer.alloc(0),
  ]);
  segment.writeUInt32BE(acknowledged, segment.writeUInt32BE(sequence, 4));
  segment.set([segment.length << 2, flags, 0xff, 0xff], 12);
  return ipPacket(ends, TCP, segment, 16);
}

/** To the client, as from its server. The numbers are those that are due from each. */
export function keepAlive({ client, service }: Ends, serverNext: number, clientNext: number): Buffer {
  return tcpPacket({ client: service, service: client }, ACK, (serverNext - 1) >>> 0, clientNext);
}

/** The same for a reset. Its ACK lets a client take it that still awaits its SYN-ACK. */
export function reset({ client, service }: Ends, serverNext: number, clientNext: number): Buffer {
  return tcpPacket({ client: service, service: client }, RST | ACK, serverNext, clientNext);
}

/** The ICMP message alone. Its header is as long as UDP's, so it stands for a datagram with this payload. */
export function echoRequest(address: string, payload: Buffer): Buffer {
  const message = Buffer.concat([shorts(ECHO_REQUEST[familyOf(address)] << 8, 0, 0, 0), payload]);
  message.writeUInt16BE(checksum(message), 2);
  return message;
}

/** Fills in the ports and the checksum of `body`. */
function ipPacket({ client, service }: Ends, protocol: number, body: Buffer, checksumAt: number): Buffer {
  const isIpv4 = familyOf(service.address) === 4;
  const addresses = Buffer.concat(
    [client, service].map(({ address }) => addressBytes(address).subarray(isIpv4 ? 12 : 0)),
  );
  body.writeUInt16BE(service.port, body.writeUInt16BE(client.port));
  body.writeUInt16BE(checksum(addresses, shorts(protocol, body.length), body) || 0xffff, checksumAt);
  if (!isIpv4)
    return Buffer.concat([shorts(0x6000, 0, body.length, (protocol << 8) | HOP_LIMIT), addresses, body]);
  const start = shorts(0x4500, IP_HEADER[4] + body.length, 0, DONT_FRAGMENT, (HOP_LIMIT << 8) | protocol);
  return Buffer.concat([start, shorts(checksum(start, addresses)), addresses, body]);
}

export function shorts(...values: number[]): Buffer {
  return Buffer.from(Uint16Array.from(values).buffer).swap16();
}

export function checksum(...parts: Buffer[]): number {
  let sum = Buffer.concat(parts).reduce((total, octet, at) => total + (at % 2 ? octet : octet << 8), 0);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return sum ^ 0xffff;
}

/** What an ICMP error says. `no receiver`: the host does not know the protocol. */
export type Rejection = 'port closed' | 'no receiver' | 'prohibited' | 'unreachable' | 'looping';

export type Arrival =
  | { readonly kind: 'datagram'; readonly from: Endpoint; readonly toPort: number; readonly payload: Buffer }
  | { readonly kind: 'segment'; readonly flags: number; readonly acknowledged: number; readonly mss?: number }
  | { readonly kind: 'echo'; readonly payload: Buffer }
  /** `destination` is that of the quoted packet, and so the server's own address if a tunnel's packet is at fault. */
  | {
      readonly kind: 'error';
      readonly rejection: Rejection;
      readonly destination: string;
      readonly quoted: Buffer;
    };

/** Undefined for a packet that cannot be an answer. */
export function readPacket(packet: Buffer): Arrival | undefined {
  const ip = readIp(packet);
  if (!ip || ip.body.length < UDP_HEADER) return undefined;
  const { protocol, source, body } = ip;
  if (protocol === UDP)
    return {
      kind: 'datagram',
      from: { address: source, port: body.readUInt16BE() },
      toPort: body.readUInt16BE(2),
      payload: body.subarray(UDP_HEADER),
    };
  if (protocol === TCP)
    return body.length < TCP_HEADER
      ? undefined
      : { kind: 'segment', flags: body[13], acknowledged: body.readUInt32BE(8), mss: readMss(body) };
  if (body[0] === ECHO_REPLY[protocol === ICMP ? 4 : 6]) return { kind: 'echo', payload: body.subarray(8) };
  const rejection = (protocol === ICMP ? rejectionOfIcmp : rejectionOfIcmp6)(body[0], body[1]);
  const quoted = readIp(body.subarray(8));
  return (
    rejection && quoted && { kind: 'error', rejection, destination: quoted.destination, quoted: quoted.body }
  );
}

function readMss(segment: Buffer): number | undefined {
  const options = segment.subarray(TCP_HEADER, 4 * (segment[12] >> 4));
  for (let at = 0; at + 4 <= options.length && options[at] !== OPTION.end;) {
    if (options[at] === OPTION.mss) return options.readUInt16BE(at + 2);
    at += options[at] === OPTION.nop ? 1 : Math.max(2, options[at + 1]);
  }
  return undefined;
}

function readIp(
  packet: Buffer,
): { protocol: number; source: string; destination: string; body: Buffer } | undefined {
  const [protocolAt, addressesAt, length] = packet[0] === 0x45 ? [9, 12, 4] : [6, 8, 16];
  const end = addressesAt + 2 * length;
  if (packet.length < end || (packet[0] !== 0x45 && packet[0] >> 4 !== 6)) return undefined;
  return {
    protocol: packet[protocolAt],
    source: addressText(packet.subarray(addressesAt, end - length)),
    destination: addressText(packet.subarray(end - length, end)),
    body: packet.subarray(end),
  };
}

/** RFC 792 and RFC 1812, section 5.2.7.1. "Fragmentation needed" is no rejection: `checkSize` finds those limits. */
function rejectionOfIcmp(type: number, code: number): Rejection | undefined {
  if (type === 11) return 'looping';
  if (type !== 3 || code === 4) return undefined;
  if (code === 2) return 'no receiver';
  if (code === 3) return 'port closed';
  return [9, 10, 13].includes(code) ? 'prohibited' : 'unreachable';
}

/** RFC 4443, section 3. */
function rejectionOfIcmp6(type: number, code: number): Rejection | undefined {
  if (type === 3) return 'looping';
  if (type === 4 && code === 1) return 'no receiver';
  if (type !== 1) return undefined;
  if (code === 4) return 'port closed';
  return [1, 5, 6].includes(code) ? 'prohibited' : 'unreachable';
}
