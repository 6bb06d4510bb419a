// The metrics, each as a view of the status snapshot. Names and labels are a public contract.

import { RECLAIM_BANDS, totalReclaimed, type Reclaimed } from '../../balancer/observe/counters.js';
import { tcpSideOf } from '../../balancer/observe/protocols.js';
import type {
  BalancerStatus,
  Counts,
  RetryStatus,
  ServerStatus,
  ServiceStatus,
  Verdicts,
} from '../../balancer/observe/status.js';
import type { LookupStatus } from '../../balancer/observe/lookups.js';
import type { TableStatus } from '../../balancer/observe/tables.js';
import { RETRY_MODES } from '../../config/model.js';

/** As they stand between the braces. Text from the start, as 16,000 servers make 350,000 samples. */
type Labels = string;
export type Sample = readonly [
  labels: Labels,
  value: number | boolean,
  histogramPart?: 'bucket' | 'sum' | 'count',
];
type View<T> = (of: T) => readonly Sample[];

/** A counter if its name ends in `_total`, a histogram if its samples are parts of one, else a gauge. */
export interface Family {
  readonly name: string;
  readonly help: string;
  readonly samples: View<BalancerStatus>;
}

function labelled(values: Readonly<Record<string, string>>): Labels {
  let text = '';
  for (const name in values) text += `${text && ','}${name}="${values[name].replace(/["\\\n]/g, escaped)}"`;
  return text;
}

const escaped = (character: string): string => (character === '\n' ? '\\n' : `\\${character}`);
const only = (value: number | boolean): Sample[] => [['', value]];
const by = (label: string, counts: Counts): Sample[] =>
  Object.entries(counts).map(([name, count]) => [labelled({ [label]: name }), count]);
const under = (outer: Labels, samples: readonly Sample[]): Sample[] =>
  samples.map(([inner, value, part]) => [inner ? `${outer},${inner}` : outer, value, part]);

function perTable(read: (table: TableStatus) => number): View<BalancerStatus> {
  return ({ tables }) => tables.map((table) => [labelled({ table: table.name }), read(table)]);
}

function perService(view: View<ServiceStatus>): View<BalancerStatus> {
  return ({ services }) =>
    services.flatMap((service) => under(labelled({ service: service.name }), view(service)));
}

/** Packets of no service have the empty name, which Prometheus treats as no label. */
function perServiceAndOther(view: View<Verdicts>): View<BalancerStatus> {
  return (status) => [...perService(view)(status), ...under(labelled({ service: '' }), view(status.other))];
}

function perRetry(view: View<RetryStatus>): View<BalancerStatus> {
  return perService(({ retry }) => (retry ? view(retry) : []));
}

function perLookup(read: (lookup: LookupStatus) => number | boolean): View<BalancerStatus> {
  return perService(({ discovery }) =>
    discovery.map((lookup) => [labelled({ name: lookup.name }), read(lookup)]),
  );
}

/** Null is for what is not known, which has no sample. */
type ServerReader = (server: ServerStatus) => number | boolean | null;

function eachServer(read: ServerReader): View<ServiceStatus> {
  return ({ servers }) =>
    servers
      .map((server) => [labelled({ server: server.name }), read(server)] as const)
      .filter((sample): sample is readonly [Labels, number | boolean] => sample[1] !== null);
}

function perServer(read: ServerReader): View<BalancerStatus> {
  return perService(eachServer(read));
}

function perJoinedServer(read: ServerReader): View<BalancerStatus> {
  return perService((service) => (service.forward === 'join' ? eachServer(read)(service) : []));
}

function perTcpService(view: View<ServiceStatus>): View<BalancerStatus> {
  return perService((service) => {
    const tcp = tcpSideOf(service);
    return tcp ? view(tcp) : [];
  });
}

function perTcpServer(read: ServerReader): View<BalancerStatus> {
  return perTcpService(eachServer(read));
}

function idleHistogram(reclaimed: Reclaimed): Sample[] {
  let below = 0;
  return [
    ...RECLAIM_BANDS.map(([band, bound]): Sample => [
      labelled({ le: bound < Infinity ? String(bound) : '+Inf' }),
      (below += reclaimed[band]),
      'bucket',
    ]),
    ['', reclaimed.idle_ms / 1000, 'sum'],
    ['', totalReclaimed(reclaimed), 'count'],
  ];
}

function family(name: string, help: string, samples: View<BalancerStatus>): Family {
  return { name: `quiclb_${name}`, help, samples };
}

export const FAMILIES: readonly Family[] = [
  family(
    'interface_info',
    'An interface of the balancer, and the mode in which XDP runs there.',
    ({ interfaces }) => interfaces.map(({ name, mode }) => [labelled({ interface: name, mode }), 1]),
  ),
  family('generation', 'Rises with each change of the running configuration.', ({ generation }) =>
    only(generation),
  ),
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
    'Entries of established flows, which a flood from forged addresses cannot evict.',
    perTable((table) => table.confirmed),
  ),
  family(
    'handoff_frames_total',
    "Frames handed to the tc relay, to the agent, or to the agent's socket.",
    ({ handoffs }) => handoffs.map(({ to, handed }) => [labelled({ to }), handed]),
  ),
  family('handoff_taken_total', 'Frames that were taken where they had been handed.', ({ handoffs }) =>
    handoffs.map(({ to, taken }) => [labelled({ to }), taken]),
  ),

  family(
    'service_info',
    'A service, and how it forwards.',
    perService(({ forward }) => [[labelled({ forward }), 1]]),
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
    perRetry((retry) => RETRY_MODES.map((mode) => [labelled({ mode }), mode === retry.mode])),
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
    'route_connections_total',
    'New connections that matched a route.',
    perService(({ routing }) =>
      (routing?.routes ?? []).map(({ name, group, connections }) => [
        labelled({ route: name, group: group ?? '' }),
        connections,
      ]),
    ),
  ),
  family(
    'route_unmatched_total',
    'New connections that matched no route.',
    perService(({ routing }) => (routing ? only(routing.unmatched) : [])),
  ),
  family(
    'route_drops_total',
    'Datagrams that the agent dropped before it knew their name.',
    perService(({ routing }) => by('reason', routing?.drops ?? {})),
  ),

  family(
    'discovery_ok',
    "Whether a name's latest answer is the one in use.",
    perLookup(({ ok }) => ok),
  ),
  family(
    'discovery_servers',
    'Servers that a name stands for, but for those that are leaving.',
    perLookup(({ servers }) => servers),
  ),
  family(
    'discovery_left_out',
    "Addresses in a name's answer that are not used.",
    perLookup(({ left_out }) => left_out.length),
  ),

  family(
    'server_info',
    'A server, its address and its state.',
    perService(({ servers }) =>
      servers.map(({ name, address, state }) => [labelled({ server: name, address, state }), 1]),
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
    'server_protocol_healthy',
    'Whether a server passes the health checks of one protocol. Absent where there are none.',
    perService(({ health_checks, servers }) =>
      (health_checks ? servers : []).flatMap(({ name, by_protocol }) =>
        Object.entries(by_protocol).map(([protocol, { health }]) => [
          labelled({ server: name, protocol }),
          health?.verdict !== 'unhealthy',
        ]),
      ),
    ),
  ),
  family(
    'server_silent',
    'Whether a joined server answers no heartbeat. Absent in the other modes.',
    perJoinedServer((server) => server.silent),
  ),
  family(
    'server_drained_itself',
    'Whether a joined server has drained itself. Absent in the other modes.',
    perJoinedServer((server) => server.drained_itself),
  ),
  family(
    'server_cid_mismatch',
    "Whether the CIDs of a server's latest handshakes fail to name it.",
    perServer((server) => server.cid_mismatch),
  ),
  family(
    'server_unroutable_cids_total',
    "Packets of a server's handshakes whose CID did not name it.",
    perServer((server) => server.unroutable_cids),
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
  family(
    'server_offers_total',
    "Packets offered to a server, in the search for their connection's owner.",
    perServer((server) => server.offers),
  ),
  family(
    'server_flows',
    'Flows to a server that are within their idle timeout. Absent under join.',
    perServer((server) => server.flows),
  ),
  family(
    'server_ports',
    'NAT ports that the flows to a server hold.',
    perServer((server) => server.ports),
  ),
  family(
    'server_reclaimed_idle_seconds',
    'How long established flows had been idle when they were evicted, for TCP too. A histogram.',
    perService(({ servers }) =>
      servers.flatMap(({ name, reclaimed }) => under(labelled({ server: name }), idleHistogram(reclaimed))),
    ),
  ),

  family(
    'tcp_packets_total',
    'TCP segments that were not dropped, by what became of them.',
    perTcpService(({ outcomes }) => by('outcome', outcomes)),
  ),
  family(
    'tcp_drops_total',
    'TCP segments dropped in the kernel.',
    perTcpService(({ drops }) => by('reason', drops)),
  ),
  family(
    'tcp_events_total',
    'What else happened to TCP segments on their way.',
    perTcpService(({ events }) => by('event', events)),
  ),
  family(
    'tcp_server_packets_total',
    'TCP segments sent to a server.',
    perTcpServer((server) => server.packets),
  ),
  family(
    'tcp_server_bytes_total',
    'Size of the IP packets with TCP sent to a server, as they arrived.',
    perTcpServer((server) => server.bytes),
  ),
  family(
    'tcp_server_reply_packets_total',
    'TCP segments from a server that went back through the balancer.',
    perTcpServer((server) => server.reply_packets),
  ),
  family(
    'tcp_server_reply_bytes_total',
    'Size of the IP packets with TCP from a server, as they arrived.',
    perTcpServer((server) => server.reply_bytes),
  ),
  family(
    'tcp_server_flows',
    'TCP connections to a server that have not been seen to end. Absent under join.',
    perTcpServer((server) => server.flows),
  ),
  family(
    'tcp_server_ports',
    'NAT ports that the TCP connections to a server hold.',
    perTcpServer((server) => server.ports),
  ),
];
