// The counters of a snapshot that the page shows as rates, each under a key that lasts from one snapshot to the next.

import type {
  BalancerStatus,
  Counts,
  ServerStatus,
  ServerTraffic,
  ServiceStatus,
} from '../../balancer/observe/status.js';

export const keyOf = (...path: string[]): string => JSON.stringify(path);

const sum = (counts: readonly number[]): number => counts.reduce((total, count) => total + count, 0);

/** The page adds TCP to QUIC. */
export const inAll = (server: ServerStatus, field: keyof ServerTraffic): number =>
  (server[field] ?? 0) + (server.tcp?.[field] ?? 0);

function trafficOf(server: ServerStatus): Record<'packets' | 'bits' | 'replyBits', number> {
  return {
    packets: inAll(server, 'packets'),
    bits: 8 * inAll(server, 'bytes'),
    replyBits: 8 * inAll(server, 'reply_bytes'),
  };
}

/** The kernel's drops and the agent's. */
export function dropsOf({ drops, tcp, retry, routing }: ServiceStatus): Counts {
  const all: Record<string, number> = {};
  for (const [reason, count] of [drops, tcp?.drops, retry?.drops, routing?.drops].flatMap((of) =>
    Object.entries(of ?? {}),
  ))
    all[reason] = (all[reason] ?? 0) + count;
  return all;
}

function totalsOf(service: ServiceStatus): Record<'forwarded' | 'flows' | 'retries' | 'dropped', number> {
  const forwarded = [service, service.tcp]
    .flatMap((of) => Object.entries(of?.outcomes ?? {}))
    .filter(([name]) => name.startsWith('forward_') && name !== 'forward_probe');
  return {
    forwarded: sum(forwarded.map(([, count]) => count)),
    flows: service.events.flows_created + (service.tcp?.events.flows_created ?? 0),
    retries: service.retry?.outcomes.retry_sent ?? 0,
    dropped: sum(Object.values(dropsOf(service))),
  };
}

export function* countersOf({ services, other }: BalancerStatus): Generator<[key: string, count: number]> {
  const under = (counts: Counts, ...path: string[]): [string, number][] =>
    Object.entries(counts).map(([name, count]) => [keyOf(...path, name), count]);
  yield* under(other.drops, 'drop', '');
  for (const service of services) {
    yield* under(totalsOf(service), 'total', service.name);
    yield* under(dropsOf(service), 'drop', service.name);
    for (const server of service.servers)
      yield* under(trafficOf(server), 'server', service.name, server.name);
  }
}
