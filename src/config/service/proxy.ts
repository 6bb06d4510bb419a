// "proxy_protocol": which PROXY header a service's datagrams get, and which its TCP connections.

import type { ProxyFormat } from '../../quic/proxy-header.js';
import { datagramProtocol, PROXY_VERSIONS, type ProxyProtocol, type Service } from '../model.js';
import { choice, either, flag } from '../read/fields.js';
import type { Cursor } from '../read/problems.js';

const version = choice(PROXY_VERSIONS);

export const proxyProtocolField = either<ProxyProtocol>(
  (value) => (typeof value === 'string' && /^\s*v/i.test(value.normalize('NFKC')) ? version : flag),
  [flag, version],
);

type Proxied = Pick<Service, 'proxyProtocol' | 'protocols'>;

/** Version 1 has no form for datagrams. */
export function datagramHeader(service: Proxied): Exclude<ProxyFormat, 'v1'> | undefined {
  if (!datagramProtocol(service)) return undefined;
  return service.proxyProtocol === true ? 'nginx-quic-lb' : service.proxyProtocol === 'v2' ? 'v2' : undefined;
}

export function streamHeader({ proxyProtocol, protocols }: Proxied): 'v1' | 'v2' | undefined {
  return typeof proxyProtocol === 'string' && protocols.includes('tcp') ? proxyProtocol : undefined;
}

export function checkProxyProtocol(
  service: Proxied & Partial<Pick<Service, 'forward'>>,
  cursor: Cursor,
): void {
  const { proxyProtocol, forward } = service;
  if (proxyProtocol && forward && forward !== 'nat') {
    cursor.error(
      `proxy_protocol is for nat only; with ${forward} the server already sees the client's address`,
      'Remove it, or use "forward": "nat".',
    );
  } else if (proxyProtocol === 'v1' && !streamHeader(service)) {
    cursor.error(
      'version 1 of the PROXY protocol is for TCP only',
      'Write "v2", or add "tcp" to "protocols".',
    );
  } else if (proxyProtocol === true && !datagramHeader(service)) {
    cursor.warn('true puts no header on TCP. Write "v1" or "v2".');
  }
}

/** The lines of `check`. */
export function describeProxyProtocol(service: Service): string[] {
  const { proxyProtocol, protocols } = service;
  const unread = protocols.includes('quic') && [
    'Stock QUIC servers cannot read a header on datagrams. "v1" puts one on TCP alone.',
  ];
  if (proxyProtocol === 'v1')
    return [`Version 1, on TCP${datagramProtocol(service) ? ' alone: datagrams get none' : ''}.`];
  if (proxyProtocol === 'v2') {
    const places = [streamHeader(service) && 'TCP', datagramHeader(service) && 'each datagram'];
    return [`Version 2, on ${places.filter(Boolean).join(' and on ')}.`, ...(unread || [])];
  }
  if (!proxyProtocol) return [];
  return [
    'Only servers made for nginx-quic-lb, or that call parseProxyHeader,',
    'can read that header. nginx, Caddy, HAProxy, ngtcp2, aioquic, Knot,',
    'Hickory and picoquic cannot: use dnat or l2 to show them the client.',
  ];
}
