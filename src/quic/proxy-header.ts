// The line that `proxy_protocol` puts at the front of every datagram to a server:
//   PROXY QUICV4 <client ip> <service ip> <client port> <service port>\r\n

import { isIP, SocketAddress } from 'node:net';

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

/** Undefined unless the datagram starts with a whole, valid header. `payload` shares its memory. */
export function parseProxyHeader(datagram: Buffer): (ProxyHeader & { readonly payload: Buffer }) | undefined {
  const match = LINE.exec(datagram.toString('latin1', 0, MAX_HEADER_LENGTH));
  if (!match) return undefined;
  const [line, family, clientAddress, serviceAddress, clientPort, servicePort] = match;
  const client = { address: clientAddress, port: Number(clientPort) };
  const service = { address: serviceAddress, port: Number(servicePort) };
  if (![client, service].every((endpoint) => isValid(endpoint, Number(family)))) return undefined;
  return { client, service, payload: datagram.subarray(line.length) };
}

/** The header with its addresses in their shortest form, as inet_ntop writes them. */
export function formatProxyHeader({ client, service }: ProxyHeader): Buffer {
  const family = isIP(client.address);
  if (family === 0 || !isValid(client, family) || !isValid(service, family)) {
    throw new RangeError('A PROXY header takes two IP addresses of one family, and ports up to 65535.');
  }
  const [from, to] = [client, service].map(
    ({ address }) => new SocketAddress({ address, family: family === 4 ? 'ipv4' : 'ipv6' }).address,
  );
  return Buffer.from(`PROXY QUICV${family} ${from} ${to} ${client.port} ${service.port}\r\n`, 'latin1');
}

function isValid({ address, port }: Endpoint, family: number): boolean {
  return isIP(address) === family && Number.isInteger(port) && port >= 0 && port <= 0xffff;
}
