// The health checks that a server gets: one for each protocol that it serves, and any that "health" adds.

import { routesTcp, type DnsProbe, type Probe, type Protocol, type Server, type Service } from '../model.js';
import { probeOfGroup } from './routes.js';

export interface Check {
  /** It probes this protocol by the clients' path. Absent: it goes to the server's own address, and counts for all. */
  readonly protocol?: Protocol;
  readonly probe: Probe;
}

const DNS_PORT = 53;

interface OwnProbes {
  /** The default. */
  usual(service: Service): Probe | undefined;
  /** The types that take its place when the file names them. */
  readonly others: readonly Probe['type'][];
}

const OWN_PROBES: Readonly<Record<Protocol, OwnProbes>> = {
  quic: {
    usual: () => ({ type: 'version-negotiation', fallback: { type: 'handshake', alpn: ['h3', 'doq'] } }),
    others: ['version-negotiation', 'handshake'],
  },
  // No datagram draws an answer from every server, or is harmless to every one.
  udp: {
    usual: ({ listen }) =>
      listen.every(({ port, lastPort }) => port === DNS_PORT && !lastPort) ? { type: 'dns' } : undefined,
    others: ['dns'],
  },
  tcp: { usual: () => ({ type: 'tcp' }), others: [] },
};

/** A server in a group serves only what routes can send it. */
export function protocolsOf(service: Service, group: string | undefined): readonly Protocol[] {
  const { protocols } = service;
  return group === undefined || routesTcp(service)
    ? protocols
    : protocols.filter((protocol) => protocol === 'quic');
}

export function checksOf(service: Service, { group }: Pick<Server, 'group'>): Check[] {
  if (!service.health) return [];
  const named = service.health.probe && probeOfGroup(service.health.probe, service, group);
  const protocols = protocolsOf(service, group);
  const own = protocols.flatMap((protocol) => {
    const probe = ownProbe(service, protocol, named);
    return probe ? { protocol, probe } : [];
  });
  return named && isAdded(named, protocols) ? [...own, { probe: named }] : own;
}

function ownProbe(service: Service, protocol: Protocol, named: Probe | undefined): Probe | undefined {
  const own = OWN_PROBES[protocol];
  return named && own.others.includes(named.type) ? named : own.usual(service);
}

/** Defined for a service that carries DNS, by its port or its probe, even if "health" is off. */
export function dnsProbeOf(service: Service): DnsProbe | undefined {
  return service.protocols.includes('udp')
    ? (ownProbe(service, 'udp', service.health?.probe) as DnsProbe | undefined)
    : undefined;
}

/** Whether a probe that the file names is of a protocol which the service lacks. */
export function isIdle({ type }: Probe, protocols: readonly Protocol[]): boolean {
  const speaks = (protocol: string): boolean => OWN_PROBES[protocol as Protocol].others.includes(type);
  return Object.keys(OWN_PROBES).some(speaks) && !protocols.some(speaks);
}

/** For a server of TCP alone, a `tcp` probe of its own port is the one that it gets anyway. */
function isAdded(probe: Probe, protocols: readonly Protocol[]): boolean {
  if (probe.type === 'tcp' && probe.port === undefined) return protocols.some((each) => each !== 'tcp');
  return probe.type === 'tcp' || probe.type === 'http';
}
