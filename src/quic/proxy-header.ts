// What `proxy_protocol` puts in front of a datagram or a TCP stream. nginx-quic-lb's header is the line
//   PROXY QUICV4 <client ip> <service ip> <client port> <service port>\r\n
// Version 1 of HAProxy's protocol has TCP4 in place of QUICV4, and version 2 is binary.

import { isIP, SocketAddress } from 'node:net';
import ipaddr from 'ipaddr.js';

export type ProxyFormat = 'nginx-quic-lb' | 'v1' | 'v2';

export interface Endpoint {
  readonly address: string;
  readonly port: number;
}

export interface ProxyHeader {
  readonly client: Endpoint;
  /** Where the client sent the datagram. */
  readonly service: Endpoint;
}

/** With two IPv6 addresses of 45 characters, the longest that any spelling takes. */
const MAX_HEADER_LENGTH = 118;
const LINE = /^PROXY QUICV([46]) ([\da-fA-F:.]+) ([\da-fA-F:.]+) (0|[1-9]\d{0,4}) (0|[1-9]\d{0,4})\r\n/;

/** The signature, and then version 2 with the command to relay for a client. */
const V2_START = Buffer.from('\r\n\r\n\0\r\nQUIT\n\x21', 'latin1');
/** After that come the family and the transport, and the length of the rest. */
const V2_FIXED = 16;
const V2_TRANSPORTS = { tcp: 1, udp: 2 };

/** Undefined unless the datagram starts with a whole, valid header, as a line or of version 2. `payload` shares its memory. */
export function parseProxyHeader(datagram: Buffer): (ProxyHeader & { readonly payload: Buffer }) | undefined {
  if (datagram.subarray(0, V2_START.length).equals(V2_START)) return parseV2(datagram);
  const match = LINE.exec(datagram.toString('latin1', 0, MAX_HEADER_LENGTH));
  if (!match) return undefined;
  const [line, family, clientAddress, serviceAddress, clientPort, servicePort] = match;
  const client = { address: clientAddress, port: Number(clientPort) };
  const service = { address: serviceAddress, port: Number(servicePort) };
  if (![client, service].every((endpoint) => isValid(endpoint, Number(family)))) return undefined;
  return { client, service, payload: datagram.subarray(line.length) };
}

function parseV2(datagram: Buffer): ReturnType<typeof parseProxyHeader> {
  if (datagram.length < V2_FIXED) return undefined;
  const size = [0, 4, 16].at(datagram[V2_START.length] >> 4);
  const end = V2_FIXED + datagram.readUInt16BE(V2_FIXED - 2);
  if (!size || end > datagram.length || end < V2_FIXED + 2 * size + 4) return undefined;
  const [client, service] = [0, 1].map((n) => ({
    address: ipaddr.fromByteArray([...datagram.subarray(V2_FIXED + n * size).subarray(0, size)]).toString(),
    port: datagram.readUInt16BE(V2_FIXED + 2 * size + 2 * n),
  }));
  return { client, service, payload: datagram.subarray(end) };
}

/** nginx-quic-lb's header, with its addresses in their shortest form, as inet_ntop writes them. */
export function formatProxyHeader(header: ProxyHeader): Buffer {
  return formatProxyHeaderAs('nginx-quic-lb', 'udp', header);
}

export function formatProxyHeaderAs(
  format: ProxyFormat,
  transport: 'tcp' | 'udp',
  { client, service }: ProxyHeader,
): Buffer {
  const family = isIP(client.address);
  if (family === 0 || !isValid(client, family) || !isValid(service, family)) {
    throw new RangeError('A PROXY header takes two IP addresses of one family, and ports up to 65535.');
  }
  if (format === 'v2') {
    const rest = [
      ...[client, service].flatMap(({ address }) => ipaddr.parse(address).toByteArray()),
      ...[client, service].flatMap(({ port }) => [port >> 8, port & 0xff]),
    ];
    const kind = (family === 4 ? 0x10 : 0x20) | V2_TRANSPORTS[transport];
    return Buffer.of(...V2_START, kind, 0, rest.length, ...rest);
  }
  const protocol = format === 'v1' ? 'TCP' : 'QUICV';
  const [from, to] = [client, service].map(
    ({ address }) => new SocketAddress({ address, family: family === 4 ? 'ipv4' : 'ipv6' }).address,
  );
  return Buffer.from(`PROXY ${protocol}${family} ${from} ${to} ${client.port} ${service.port}\r\n`, 'latin1');
}

function isValid({ address, port }: Endpoint, family: number): boolean {
  return isIP(address) === family && Number.isInteger(port) && port >= 0 && port <= 0xffff;
}
