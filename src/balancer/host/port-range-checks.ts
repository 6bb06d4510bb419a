// A range of ports on one of the host's own addresses takes them from the host, and from `nat`.

import { familyOf, formatEndpoint, isWildcard } from '../../config/values/address.js';
import type { Listener, PortRange } from '../../config/model.js';
import { lastPortOf } from '../../config/values/ports.js';
import { ephemeralPorts, readSysctl } from '../../kernel/sysctl.js';
import { Finding, type HostView } from './findings.js';

const FIRST_NAT_PORT = 1024;

function sharedPorts(listener: Listener, { first, last }: PortRange): number {
  return Math.max(0, Math.min(last, lastPortOf(listener)) - Math.max(first, listener.port) + 1);
}

export function checkPortRanges(host: HostView): Finding[] {
  const ranges = host.config.services.flatMap(({ listen }) => listen.filter(({ lastPort }) => lastPort));
  return ranges.flatMap((range) => checkEphemeralPorts(range, host) ?? checkNatPorts(range, host) ?? []);
}

function checkEphemeralPorts(range: Listener, { addresses }: HostView): Finding | undefined {
  if (!isWildcard(range.address) && !addresses.some(({ address }) => address === range.address))
    return undefined;
  const ephemeral = ephemeralPorts();
  const taken = {
    ...range,
    port: Math.max(range.port, ephemeral.first),
    lastPort: Math.min(lastPortOf(range), ephemeral.last),
  };
  const reserved = readSysctl('net/ipv4/ip_local_reserved_ports').split(',').filter(Boolean);
  const spared = reserved
    .map((text) => text.split('-').map(Number))
    .reduce((sum, [first, last = first]) => sum + sharedPorts(taken, { first, last }), 0);
  if (spared >= sharedPorts(range, ephemeral)) return undefined;
  const wanted = [...reserved, `${taken.port}-${taken.lastPort}`].join(',');
  return new Finding(
    `${formatEndpoint(range)} has ports that this host gives to its own sockets, whose answers would go to the servers`,
    `Listen outside ${ephemeral.first}-${ephemeral.last}, or run: sysctl -w net.ipv4.ip_local_reserved_ports=${wanted}`,
  );
}

/** The search for a NAT port skips a service's own ports, but makes a limited number of tries. */
function checkNatPorts(range: Listener, { config, routes }: HostView): Finding | undefined {
  const isSource = config.services
    .flatMap(({ forward, servers }) => (forward === 'nat' ? servers : []))
    .some(({ address }) =>
      isWildcard(range.address)
        ? familyOf(address) === familyOf(range.address)
        : routes.get(address)?.source === range.address,
    );
  const { first, last } = ephemeralPorts();
  const pools = config.natPorts
    ? [config.natPorts]
    : [
        { first: FIRST_NAT_PORT, last: first - 1 },
        { first: last + 1, last: 0xffff },
      ];
  const all = pools.reduce((sum, pool) => sum + pool.last - pool.first + 1, 0);
  if (!isSource || 2 * pools.reduce((sum, pool) => sum + sharedPorts(range, pool), 0) <= all)
    return undefined;
  return new Finding(
    `${formatEndpoint(range)} takes most of the ports from which nat reaches the servers, so clients may be refused`,
    'Give the service an address of its own, or set "nat_ports" outside the range.',
  );
}
