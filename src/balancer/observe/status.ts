// One snapshot of a balancer, for the table, the JSON and the metrics. Its shape is that of
// `status --json`, which is a public contract: add to it, and rename nothing.

import { setImmediate as letOthersRun } from 'node:timers/promises';
import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import { formatEndpoint } from '../../config/values/address.js';
import type { ForwardMode, Protocol, RetryMode } from '../../config/model.js';
import type { Balancer } from '../balancer.js';
import { asWarning } from '../host/findings.js';
import { hasNextHop } from '../server-record.js';
import { NO_SERVICE, reclaimCounts, serverCounts, serviceCounts, type Reclaimed } from './counters.js';
import type { AttachMode } from '../manifest.js';
import { unattachedAddresses } from '../host/service-checks.js';
import { explainSilence, recordedSilence, type Silence } from '../join/silence.js';
import { layouts } from '../layouts.js';
import { isDrained } from '../probe/availability.js';
import { healthReader, type ServerHealth } from './health.js';
import { retryModeOf } from '../retry-mode.js';
import { searchedServer } from '../search-state.js';
import { cidStatus, type CidStatus } from './server-cids.js';
import { tableUse, type TableStatus, type TableUse } from './tables.js';
import { handoffsOf, type HandoffStatus } from './handoffs.js';
import { lookupStatuses, type LookupStatus } from './lookups.js';
import { routingReader, type RoutingStatus } from './routes.js';

export type Counts = Readonly<Record<string, number>>;

/** Each packet is counted once, in one of the two. */
export interface Verdicts {
  readonly outcomes: Counts;
  readonly drops: Counts;
}

export interface BalancerStatus {
  readonly id: string;
  readonly name: string;
  readonly interfaces: readonly { name: string; mode: AttachMode; implicit: boolean }[];
  readonly generation: number;
  readonly config_file: string;
  readonly agent_running: boolean;
  readonly handoffs: readonly HandoffStatus[];
  /** What on this host keeps clients from a service, each with its remedy. */
  readonly warnings: readonly string[];
  readonly tables: readonly TableStatus[];
  readonly services: readonly ServiceStatus[];
  /** Packets that belong to no service. */
  readonly other: Verdicts;
}

/** What became of a service's packets of one protocol. */
export interface ServiceTraffic extends Verdicts {
  readonly events: Counts;
}

/** Its own counts are QUIC's. */
export interface ServiceStatus extends ServiceTraffic {
  readonly name: string;
  readonly listen: readonly string[];
  readonly protocols: readonly Protocol[];
  readonly forward: ForwardMode;
  readonly health_checks: boolean;
  readonly discovery: readonly LookupStatus[];
  readonly retry: RetryStatus | null;
  readonly routing: RoutingStatus | null;
  readonly tcp: ServiceTraffic | null;
  readonly servers: readonly ServerStatus[];
}

/** The counts are the agent's, of the Initials that the kernel handed to it. */
export interface RetryStatus extends Verdicts {
  readonly mode: RetryMode;
  readonly configured_mode: RetryMode;
  readonly active: boolean;
  /** While it is active, SYNs get cookies. */
  readonly tcp: boolean;
  readonly token_format: string;
  readonly without_agent: 'forward' | 'drop';
}

export const SERVER_STATES = [
  'leaving',
  'down',
  'drained',
  'no_next_hop',
  'unhealthy',
  'silent',
  'starting',
  'backup',
  'up',
] as const;
export type ServerState = (typeof SERVER_STATES)[number];

/** What a server has had of one protocol. */
export interface ServerTraffic {
  readonly packets: number;
  readonly bytes: number;
  readonly reply_packets: number;
  readonly reply_bytes: number;
  /** Flows within their idle timeout, and the NAT ports that they hold. Estimates, in large tables. Under `join`, only the server knows its flows. */
  readonly flows: number | null;
  readonly ports: number;
}

/** Its own counts are QUIC's. */
export interface ServerStatus extends ServerTraffic, CidStatus, ServerHealth {
  readonly name: string;
  readonly address: string;
  readonly group: string | null;
  /** The name in `discovery` that found it. Null if the file lists it. */
  readonly origin: string | null;
  readonly weight: number;
  /** The first of SERVER_STATES that holds. */
  readonly state: ServerState;
  readonly no_next_hop: boolean;
  readonly leaving: boolean;
  readonly down: boolean;
  /** On this balancer, or by itself. */
  readonly drained: boolean;
  /** By `join --drain`. */
  readonly drained_itself: boolean;
  /** A joined server that answers no heartbeat. */
  readonly silent: boolean;
  readonly silence: { readonly reason: Silence; readonly message: string } | null;
  readonly backup: boolean;
  /** Packets that searches have sent it. They are not among `packets`. */
  readonly offers: number;
  readonly tcp: ServerTraffic | null;
  /** Of both protocols. */
  readonly reclaimed: Reclaimed;
}

const READS_PER_TURN = 128;

/**
 * Needs no lock, but the balancer must stay open until it settles. Counters go on running while it reads,
 * so their sums may differ a little.
 */
export async function snapshot(balancer: Balancer, services = balancer.services): Promise<BalancerStatus> {
  balancer.requireUpgraded();
  let reads = 0;
  const inTurns = async <T, R>(items: readonly T[], read: (item: T) => R | Promise<R>): Promise<R[]> => {
    const results: R[] = [];
    for (const item of items) {
      // Thousands of servers must not hold up the agent's other work.
      if (++reads % READS_PER_TURN === 0) await letOthersRun();
      results.push(await read(item));
    }
    return results;
  };

  const routingOf = routingReader(balancer);
  const { id, generation, source } = balancer.manifest;
  const use = tableUse(balancer);
  return {
    id,
    name: balancer.name,
    interfaces: balancer.links.map(({ name, mode, implicit }) => ({ name, mode, implicit })),
    generation,
    config_file: source.path,
    agent_running: balancer.agentRuns,
    handoffs: await handoffsOf(balancer),
    warnings: [...unattachedAddresses(balancer)]
      .filter(([service]) => services.some((each) => each.service === service))
      .map(([, finding]) => asWarning(finding)),
    tables: use.tables,
    services: await inTurns(services, async (slotted) => {
      const healthOf = healthReader(balancer, slotted);
      const servers = await inTurns(slotted.servers, (server) =>
        serverStatus(balancer, slotted, server, healthOf(server), use),
      );
      return { ...serviceStatus(balancer, slotted), routing: routingOf(slotted), servers };
    }),
    other: verdictsOf(serviceCounts(balancer, NO_SERVICE).outcomes),
  };
}

function verdictsOf(counts: Counts): Verdicts {
  const outcomes: Record<string, number> = {};
  const drops: Record<string, number> = {};
  for (const [name, count] of Object.entries(counts)) {
    if (name.startsWith('drop_')) drops[name.slice('drop_'.length)] = count;
    else outcomes[name] = count;
  }
  return { outcomes, drops };
}

function serviceStatus(
  balancer: Balancer,
  slotted: SlottedService,
): Omit<ServiceStatus, 'routing' | 'servers'> {
  const { service } = slotted;
  const traffic = (protocol: Protocol): ServiceTraffic => {
    const { outcomes, events } = serviceCounts(balancer, slotted.slot, protocol);
    return { ...verdictsOf(outcomes), events };
  };
  return {
    name: service.name,
    listen: service.listen.map(formatEndpoint),
    protocols: service.protocols,
    forward: service.forward,
    health_checks: service.health !== undefined,
    discovery: lookupStatuses(service),
    retry: retryStatus(balancer, slotted),
    ...traffic('quic'),
    tcp: service.protocols.includes('tcp') ? traffic('tcp') : null,
  };
}

function retryStatus(balancer: Balancer, slotted: SlottedService): RetryStatus | null {
  const { retry } = slotted.service;
  if (!retry) return null;
  const state = balancer.serviceState(slotted.slot);
  const counts = [...layouts().enum('agent_count')].map(([name, index]) => [
    name.slice('AGENT_'.length).toLowerCase(),
    state.get(`agent_counts[${index}]`),
  ]);
  return {
    mode: retryModeOf(balancer, slotted) ?? retry.mode,
    configured_mode: retry.mode,
    active: state.get('retry_active') !== 0,
    tcp: retry.guardsTcp === true,
    token_format: retry.token.format,
    without_agent: retry.withoutAgent,
    ...verdictsOf(Object.fromEntries(counts)),
  };
}

function serverStatus(
  balancer: Balancer,
  parent: SlottedService,
  slotted: SlottedServer,
  health: ServerHealth,
  use: TableUse,
): ServerStatus {
  const { service } = parent;
  const { server, slot } = slotted;
  const silence = recordedSilence(balancer, slotted);
  const conditions = {
    no_next_hop: !hasNextHop(balancer.serverRecord(slot)),
    leaving: server.leaving ?? false,
    down: server.down && !server.leaving,
    drained: isDrained(balancer, slotted),
    drained_itself: balancer.serverState(slot).get('drains_itself') !== 0,
    silent: silence !== undefined,
    backup: server.backup || server.tier !== undefined,
    ...health,
  };
  const traffic = (protocol: Protocol): ServerTraffic => {
    const { packets, octets, replyPackets, replyOctets } = serverCounts(balancer, slot, protocol);
    const { flows = 0, ports = 0 } =
      (protocol === 'tcp' ? use.tcpServers : use.servers).get(slotted.id) ?? {};
    return {
      packets,
      bytes: octets,
      reply_packets: replyPackets,
      reply_bytes: replyOctets,
      flows: service.forward === 'join' ? null : flows,
      ports,
    };
  };
  return {
    name: server.name,
    address: formatEndpoint(server),
    group: server.group ?? null,
    origin: server.origin ?? null,
    weight: server.weight,
    state: SERVER_STATES.find((state) => state !== 'up' && conditions[state]) ?? 'up',
    ...conditions,
    silence: silence ? { reason: silence, message: `it ${explainSilence(silence, service).cause}` } : null,
    ...cidStatus(balancer, parent, slotted),
    ...traffic('quic'),
    offers: searchedServer(balancer, slot).get('offers'),
    tcp: service.protocols.includes('tcp') ? traffic('tcp') : null,
    reclaimed: reclaimCounts(balancer, slot),
  };
}
