import { formatEndpoint, splitEndpoint } from '../address.js';
import { LIMITS } from '../limits.js';
import type { Place } from '../problems.js';
import { grouped } from '../text.js';
import { BadValue, readPort, readPortRange } from '../values.js';
import { splitParameter, unknownParameter, type Reviewer } from './directives.js';
import type { Hosts } from './hosts.js';
import type { Directive } from './syntax.js';

const SOCKET_OPTIONS = ['reuseport', 'bind', 'rcvbuf', 'sndbuf', 'backlog', 'so_keepalive', 'fastopen'];
const MEANINGFUL = ['quic', 'udp', 'ipv6only'];

export function isQuicListen({ name, args }: Directive): boolean {
  return name === 'listen' && args.slice(1).some((arg) => arg.toLowerCase() === 'quic');
}

/** The addresses of one `listen … quic` line, as conf.json writes them. */
export async function readListen(
  [target, ...parameters]: readonly string[],
  place: Place,
  hosts: Hosts,
  reviewer: Reviewer,
): Promise<string[]> {
  let isDualStack = false;
  for (const [name, value] of parameters.map(splitParameter)) {
    if (name === 'ipv6only') isDualStack = value?.toLowerCase() === 'off';
    else if (SOCKET_OPTIONS.includes(name)) reviewer.ignore(place, name, 'no socket is opened');
    else if (!MEANINGFUL.includes(name)) throw unknownParameter(name, [...MEANINGFUL, ...SOCKET_OPTIONS]);
  }
  if (/^unix:/i.test(target))
    throw new BadValue('XDP cannot listen on a Unix socket', 'Give an address and port.');

  const { host, port } = splitEndpoint(/^[\d-]+$/.test(target) ? `*:${target}` : target);
  if (port === undefined) throw new BadValue('this has no port', 'Write it as in 443 or 192.0.2.10:443.');
  const { first, last } = port.includes('-')
    ? readPortRange(port)
    : { first: readPort(port), last: readPort(port) };
  // To nginx, a bare port is every IPv4 address.
  let addresses = host === '*' ? ['0.0.0.0'] : await hosts.addressesOf(host);
  if (isDualStack && addresses[0] === '::') addresses = ['0.0.0.0', '::'];
  if (addresses.length * (last - first + 1) > LIMITS.listenAddresses) {
    throw new BadValue(
      `this is more than the limit of ${grouped(LIMITS.listenAddresses)} listen addresses`,
      'Narrow the range.',
    );
  }
  const ports = Array.from({ length: last - first + 1 }, (_, index) => first + index);
  return ports.flatMap((each) => addresses.map((address) => formatEndpoint({ address, port: each })));
}
