// The metrics, each as a view of the status snapshot. Names and labels are a public contract.

import type {
  BalancerStatus,
  Counts,
  RetryStatus,
  ServerStatus,
  ServiceStatus,
  Verdicts,
} from '../balancer/status.js';
import type { TableStatus } from '../balancer/status-tables.js';
import { RETRY_MODES } from '../config/model.js';

type Labels = Record<string, string>;
export type Sample = readonly [Labels, number | boolean];
type View<T> = (of: T) => readonly Sample[];

/** A counter if its name ends in `_total`, else a gauge. */
export interface Family {
  readonly name: string;
  readonly help: string;
  readonly samples: View<BalancerStatus>;
}

const only = (value: number | boolean): Sample[] => [[{}, value]];
const by = (label: string, counts: Counts): Sample[] =>
  Object.entries(counts).map(([name, count]) => [{ [label]: name }, count]);
const under = (outer: Labels, samples: readonly Sample[]): Sample[] =>
  samples.map(([labels, value]) => [{ ...outer, ...labels }, value]);

function perTable(read: (table: TableStatus) => number): View<BalancerStatus> {
  return ({ tables }) => tables.map((table) => [{ table: table.name }, read(table)]);
}

function perService(view: View<ServiceStatus>): View<BalancerStatus> {
  return ({ services }) => services.flatMap((service) => under({ service: service.name }, view(service)));
}

/** Packets of no service have the empty name, which Prometheus treats as no label. */
function perServiceAndOther(view: View<Verdicts>): View<BalancerStatus> {
  return (status) => [...perService(view)(status), ...under({ service: '' }, view(status.other))];
}

function perRetry(view: View<RetryStatus>): View<BalancerStatus> {
  return perService(({ retry }) => (retry ? view(retry) : []));
}

function eachServer(read: (server: ServerStatus) => number | boolean): View<ServiceStatus> {
  return ({ servers }) => servers.map((server) => [{ server: server.name }, read(server)]);
}

function perServer(read: (server: ServerStatus) => number | boolean): View<BalancerStatus> {
  return perService(eachServer(read));
}

function family(name: string, help: string, samples: View<BalancerStatus>): Family {
  return { name: `quiclb_${name}`, help, samples };
}

export const FAMILIES: readonly Family[] = [
  family(
    'interface_info',
    'An interface of the balancer, and the mode in which XDP runs there.',
    ({ interfaces }) => interfaces.map(({ name, mode }) => [{ interface: name, mode }, 1]),
  ),
  family('generation', 'Rises by one with each reload.', ({ generation }) => only(generation)),
  family(
    'table_capacity_entries',
    'Size of a state table.',
    perTable((table) => table.capacity),
  ),
  family(
    'table_used_entries',
    'Live entries in a state table.',
    perTable((table) => table.used),
  ),
  family(
    'table_confirmed_entries',
    'Live entries that a new flow cannot evict.',
    perTable((table) => table.confirmed),
  ),

  family(
    'service_info',
    'A service, and how it forwards.',
    perService(({ forward }) => [[{ forward }, 1]]),
  ),
  family(
    'packets_total',
    'Packets that were not dropped, by what became of them.',
    perServiceAndOther(({ outcomes }) => by('outcome', outcomes)),
  ),
  family(
    'drops_total',
    'Packets dropped in the kernel.',
    perServiceAndOther(({ drops }) => by('reason', drops)),
  ),
  family(
    'events_total',
    'What else happened to packets on their way.',
    perService(({ events }) => by('event', events)),
  ),

  family(
    'retry_mode',
    'Is 1 for the mode that the Retry service is in.',
    perRetry((retry) => RETRY_MODES.map((mode) => [{ mode }, mode === retry.mode])),
  ),
  family(
    'retry_active',
    'Whether new clients are answered with a Retry.',
    perRetry(({ active }) => only(active)),
  ),
  family(
    'retry_packets_total',
    'Initials that the agent answered or admitted.',
    perRetry(({ outcomes }) => by('outcome', outcomes)),
  ),
  family(
    'retry_drops_total',
    'Initials that the agent dropped.',
    perRetry(({ drops }) => by('reason', drops)),
  ),

  family(
    'server_info',
    'A server, its address and its state.',
    perService(({ servers }) =>
      servers.map(({ name, address, state }) => [{ server: name, address, state }, 1]),
    ),
  ),
  family(
    'server_weight',
    'The configured weight of a server.',
    perServer((server) => server.weight),
  ),
  family(
    'server_accepting',
    'Whether the hash gives a server new connections.',
    perServer((server) => server.accepting),
  ),
  family(
    'server_healthy',
    'Whether a server passes its health check. Absent where there is none.',
    perService((service) =>
      service.health_checks ? eachServer((server) => !server.unhealthy)(service) : [],
    ),
  ),
  family(
    'server_packets_total',
    'Packets sent to a server.',
    perServer((server) => server.packets),
  ),
  family(
    'server_bytes_total',
    'Size of the IP packets sent to a server, as they arrived.',
    perServer((server) => server.bytes),
  ),
  family(
    'server_reply_packets_total',
    'Packets from a server that went back through the balancer.',
    perServer((server) => server.reply_packets),
  ),
  family(
    'server_reply_bytes_total',
    'Size of the IP packets from a server, as they arrived.',
    perServer((server) => server.reply_bytes),
  ),
];
