import type { Listener, Protocol } from '../model.js';
import { splitEndpoint } from '../values/address.js';
import type { Place } from '../read/problems.js';
import { BadValue, readPorts } from '../values/readers.js';
import { splitParameter, unknownParameter, type Reviewer } from './directives.js';
import type { Hosts } from './hosts.js';
import type { Directive } from './syntax.js';

const SOCKET_OPTIONS = [
  'reuseport',
  'bind',
  'rcvbuf',
  'sndbuf',
  'backlog',
  'so_keepalive',
  'fastopen',
  'deferred',
];
const MEANINGFUL = ['quic', 'udp', 'ipv6only'];

export function isQuicListen({ name, args }: Directive): boolean {
  return name === 'listen' && args.slice(1).some((arg) => arg.toLowerCase() === 'quic');
}

/** Of the well-known ports, those of HTTP/3 and of DNS over QUIC. */
const QUIC_PORTS = [80, 443, 853];

/** For a stock nginx. That proxies QUIC as plain UDP, so only a well-known port can show that it is something else. */
export function protocolOf({ args: [target = '', ...parameters] }: Directive): Protocol {
  if (!parameters.some((arg) => arg.toLowerCase() === 'udp')) return 'tcp';
  const port = Number(/(\d+)(-\d+)?$/.exec(target)?.[1]);
  return port < 1024 && !QUIC_PORTS.includes(port) ? 'udp' : 'quic';
}

const ENDED_BY_NGINX: Record<string, [cause: string, remedy: string]> = {
  ssl: ['ending TLS is not supported', 'Leave TLS to the servers, and remove "ssl".'],
  proxy_protocol: ['reading a PROXY header from clients is not supported', 'Have the servers read it.'],
};

/** The addresses of one `listen` line. */
export async function readListen(
  [target, ...parameters]: readonly string[],
  place: Place,
  hosts: Hosts,
  reviewer: Reviewer,
): Promise<Listener[]> {
  let isDualStack = false;
  for (const [name, value] of parameters.map(splitParameter)) {
    if (name === 'ipv6only') isDualStack = value?.toLowerCase() === 'off';
    else if (Object.hasOwn(ENDED_BY_NGINX, name)) throw new BadValue(...ENDED_BY_NGINX[name]);
    else if (SOCKET_OPTIONS.includes(name)) reviewer.ignore(place, name, 'no socket is opened');
    else if (!MEANINGFUL.includes(name)) throw unknownParameter(name, [...MEANINGFUL, ...SOCKET_OPTIONS]);
  }
  if (/^unix:/i.test(target))
    throw new BadValue('XDP cannot listen on a Unix socket', 'Give an address and port.');

  const { host, port } = splitEndpoint(/^[\d-]+$/.test(target) ? `*:${target}` : target);
  if (port === undefined) throw new BadValue('this has no port', 'Write it as in 443 or 192.0.2.10:443.');
  const ports = readPorts(port);
  // To nginx, a bare port is every IPv4 address.
  let addresses = host === '*' ? ['0.0.0.0'] : await hosts.addressesOf(host);
  if (isDualStack && addresses[0] === '::') addresses = ['0.0.0.0', '::'];
  return addresses.map((address) => ({ address, ...ports }));
}
