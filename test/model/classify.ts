// What an IP packet is, before any service or state is considered.
import { PROTOCOL } from '../../testbed/frames.js';
import { headerLength, icmpSum, isV6, readIp, readUdp, type IcmpError, type Ip, type Udp } from './wire.js';

export interface Datagram {
  kind: 'datagram';
  udp: Udp;
  /** By the IP header, which may cover more than the datagram. */
  length: number;
  /** It is a first fragment, whose payload is all that `udp` has. */
  isFragment?: boolean;
}

export interface Report {
  kind: 'error';
  ip: Ip;
  length: number;
  error: IcmpError;
  intact: boolean;
  /** With zeros for its payload, so that `damage` stands for the payload's sum. */
  quoted: Udp;
  quotedPayload: Buffer;
}

export type Shape =
  | Datagram
  | Report
  | { kind: 'irregular'; destination: Buffer; port: number; outcome: string }
  | { kind: 'later fragment'; hosts: string }
  | { kind: 'other' };

const OTHER = { kind: 'other' } as const;
const FRAGMENT_HEADER = 44;
const EXTENSION_HEADERS = [0, 43, FRAGMENT_HEADER, 60];
const ERROR_TYPES = { 4: [3, 11, 12], 6: [1, 2, 3, 4] };

const isMapped = (address: Buffer): boolean => address.toString('hex').startsWith('00000000000000000000ffff');

/** `packet` runs to the end of the frame. */
export function classify(etherType: number, packet: Buffer): Shape {
  if (etherType === 0x0800 && packet.length >= 20 && packet[0] >> 4 === 4) return classifyIpv4(packet);
  if (etherType === 0x86dd && packet.length >= 40 && packet[0] >> 4 === 6) return classifyIpv6(packet);
  return OTHER;
}

function classifyIpv4(packet: Buffer): Shape {
  const [ip, length, offset] = [readIp(packet, false), packet.readUInt16BE(2), 4 * (packet[0] & 15)];
  const isFragment = offset === 20 && ip.label & 0x3fff && packet[9] === PROTOCOL.udp;
  const fragment = isFragment && classifyFragment(ip, packet, length, offset, ip.label & 0x1fff);
  if (fragment) return fragment;
  if (offset < 20 || ip.label & 0x1fff) return OTHER;
  const oddity = ip.label & 0x2000 ? 'drop_fragment' : offset > 20 ? 'drop_ip_options' : undefined;
  if (packet[9] === PROTOCOL.icmp && !oddity) return classifyIcmp(ip, packet, length);
  return packet[9] === PROTOCOL.udp ? classifyUdp(ip, packet, length, offset, oddity) : OTHER;
}

function classifyIpv6(packet: Buffer): Shape {
  const [ip, length] = [readIp(packet, true), 40 + packet.readUInt16BE(4)];
  if (isMapped(ip.source) || isMapped(ip.destination)) return OTHER;
  if (packet[6] === PROTOCOL.icmpv6) return classifyIcmp(ip, packet, length);
  const isFragment = packet.length >= 48 && packet[6] === FRAGMENT_HEADER && packet[40] === PROTOCOL.udp;
  const fragment = isFragment && classifyFragment(ip, packet, length, 48, packet.readUInt16BE(42) >> 3);
  if (fragment) return fragment;

  let [next, offset] = [packet[6], 40];
  let oddity: string | undefined;
  for (let headers = 0; EXTENSION_HEADERS.includes(next); headers++) {
    const fragment = next === FRAGMENT_HEADER;
    if (headers === 4 || offset + 8 > packet.length) return OTHER;
    if (fragment && packet.readUInt16BE(offset + 2) >> 3) return OTHER;
    oddity = fragment ? 'drop_fragment' : 'drop_ip_options';
    [next, offset] = [packet[offset], offset + 8 + (fragment ? 0 : 8 * packet[offset + 1])];
  }
  return next === PROTOCOL.udp ? classifyUdp(ip, packet, length, offset, oddity) : OTHER;
}

export const hostsOf = ({ source, destination }: Ip): string =>
  Buffer.concat([source, destination]).toString('hex');

/** Undefined for one that is not well formed. */
function classifyFragment(
  ip: Ip,
  packet: Buffer,
  length: number,
  start: number,
  place: number,
): Shape | undefined {
  const data = packet.subarray(start, length);
  if (length > packet.length || data.length === 0) return undefined;
  if (place) return { kind: 'later fragment', hosts: hostsOf(ip) };
  if (data.length < 8 || data.length > data.readUInt16BE(4)) return undefined;
  return { kind: 'datagram', udp: readUdp(ip, data, data.subarray(8)), length, isFragment: true };
}

function classifyUdp(ip: Ip, packet: Buffer, length: number, offset: number, oddity?: string): Shape {
  const segment = packet.subarray(offset);
  if (segment.length < 8) return OTHER;
  const udpLength = segment.readUInt16BE(4);
  if (oddity || length > packet.length || udpLength < 8 || offset + udpLength > length) {
    const port = segment.readUInt16BE(2);
    return { kind: 'irregular', destination: ip.destination, port, outcome: oddity ?? 'drop_malformed' };
  }
  return { kind: 'datagram', udp: readUdp(ip, segment, segment.subarray(8, udpLength)), length };
}

function classifyIcmp(ip: Ip, packet: Buffer, length: number): Shape {
  const [v6, header] = [isV6(ip.source), headerLength(ip.source)];
  const message = packet.subarray(header, length);
  let quote = message.subarray(8);
  if (v6 && quote[6] === FRAGMENT_HEADER && quote.length >= 48 && quote.readUInt16BE(42) < 8) {
    const protocol = quote[40];
    quote = Buffer.concat([quote.subarray(0, 40), quote.subarray(48)]).fill(protocol, 6, 7);
  }
  if (quote.length < header + 8 || !ERROR_TYPES[v6 ? 6 : 4].includes(message[0])) return OTHER;
  if (
    quote[v6 ? 6 : 9] !== PROTOCOL.udp ||
    (!v6 && ((quote[0] & 15) !== 5 || quote.readUInt16BE(6) & 0x1fff))
  )
    return OTHER;

  const payloadLength = (quote.readUInt16BE(header + 4) - 8) & 0xffff;
  const quoted = readUdp(readIp(quote, v6), quote.subarray(header), Buffer.alloc(payloadLength));
  if (!quoted.source.equals(ip.destination) || isMapped(quoted.destination)) return OTHER;
  return {
    kind: 'error',
    ip,
    length,
    error: { type: message[0], code: message[1], mtu: message.readUInt32BE(4) },
    intact: length <= packet.length && icmpSum(ip, message) === 0xffff,
    quoted,
    quotedPayload: quote.subarray(header + 8),
  };
}
