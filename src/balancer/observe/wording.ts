// How `status` and the status page put figures and states. Browsers load this too, so it imports only types.

import type { LookupStatus } from './lookups.js';
import type { ServerStatus, ServiceStatus } from './status.js';

/** So many packets and never a reply are a missing route rather than chance. */
const UNANSWERED_PACKETS = 20;

/** A counter that has fallen, or has no earlier value, belongs to something new: it has no rate yet. */
export function rate(count: number, before: number | undefined, seconds: number): number {
  return Math.max(0, count - (before ?? count)) / seconds;
}

export function percent(part: number, whole: number): string {
  return `${((100 * part) / whole).toFixed(1)}%`;
}

export function scaled(value: number, unit: string): string {
  const prefixes = ['', 'k', 'M', 'G', 'T', 'P', 'E'];
  const power = prefixes.findIndex((_, each) => value < 999.5 * 1000 ** each);
  return power <= 0
    ? `${Math.round(value)} ${unit}`
    : `${(value / 1000 ** power).toFixed(1)} ${prefixes[power]}${unit}`;
}

export function stateText(server: ServerStatus): string {
  const conditions = (
    ['leaving', 'down', 'drained', 'no_next_hop', 'unhealthy', 'silent', 'starting', 'backup'] as const
  )
    .filter((name) => server[name])
    .map((name) => (name === 'drained' && server.drained_itself ? 'drained itself' : name));
  const inUse = server.accepting && (server.backup || server.unhealthy || server.silent) ? ['in use'] : [];
  return [...conditions, ...inUse].join(', ').replaceAll('_', ' ') || 'up';
}

const MAX_LISTED_SERVERS = 5;

export function lookupTroubles({ name, failure, servers, left_out }: LookupStatus, subject = name): string[] {
  const more = left_out.length - MAX_LISTED_SERVERS;
  return [
    ...(failure ? [`${subject} ${servers > 0 ? 'keeps its last good' : 'has no'} servers: ${failure}`] : []),
    ...left_out
      .slice(0, MAX_LISTED_SERVERS)
      .map(({ address, why }) => `${subject} leaves out ${address}: ${why}`),
    ...(more > 0 ? [`${subject} leaves out ${more} more`] : []),
  ];
}

export function serviceWarnings(service: ServiceStatus): string[] {
  const { discovery = [] } = service;
  return [
    ...poolWarnings(service),
    ...serverWarnings(service),
    ...discovery.flatMap((lookup) => lookupTroubles(lookup)),
  ];
}

/** Of faults that health checks do not find. */
export function serverWarnings(service: ServiceStatus): string[] {
  const isUnanswered = ({ packets, reply_packets }: ServerStatus): boolean =>
    service.forward === 'dnat' && packets >= UNANSWERED_PACKETS && reply_packets === 0;
  const about = (holds: (server: ServerStatus) => boolean, text: (names: string) => string): string[] => {
    const names = service.servers.filter(holds).map(({ name }) => name);
    const more = names.length > MAX_LISTED_SERVERS ? ` and ${names.length - MAX_LISTED_SERVERS} more` : '';
    return names.length > 0
      ? [`${text(names.slice(0, MAX_LISTED_SERVERS).join(', ') + more)}. Run: quiclb-xdp doctor`]
      : [];
  };
  return [
    ...about(
      ({ cid_mismatch }) => cid_mismatch,
      (names) =>
        `the connection IDs of ${names} do not fit the configuration, so clients that migrate are lost`,
    ),
    // Servers are drained in order to be stopped.
    ...[...new Set(service.servers.flatMap(({ silence }) => silence?.message ?? []))].flatMap((message) =>
      about(
        ({ silence, drained, down, leaving }) =>
          silence?.message === message && !drained && !down && !leaving,
        (names) => `no heartbeat is answered by ${names}: ${message}`,
      ),
    ),
    ...about(isUnanswered, (names) => `no reply of ${names} has come back through this host`),
  ];
}

function poolWarnings({ servers, protocols }: ServiceStatus): string[] {
  if (!servers.some(({ accepting }) => accepting)) return ['no server takes new connections'];
  return protocols
    .filter((protocol) =>
      servers.some(
        ({ by_protocol: { [protocol]: use } }) => use?.accepting && use.health?.verdict === 'unhealthy',
      ),
    )
    .map((protocol) => (protocols.length > 1 ? ` for ${protocol.toUpperCase()}` : ''))
    .map((which) => `every server fails its check${which}, so all stay in use`);
}
