// One snapshot of a balancer, for the table, the JSON and the metrics. Its shape is that of
// `status --json`, which is a public contract: add to it, and rename nothing.

import { setImmediate as letOthersRun } from 'node:timers/promises';
import { acceptingServers } from '../compile/pools.js';
import type { PlacedServer, PlacedService } from '../compile/slots.js';
import { formatEndpoint } from '../config/address.js';
import type { ForwardMode, RetryMode } from '../config/model.js';
import type { Balancer } from './balancer.js';
import { NO_SERVICE, serverCounts, serviceCounts } from './counters.js';
import type { AttachMode } from './manifest.js';
import { layouts } from './objects.js';
import { availabilityOf } from './pools.js';
import { retryModeOf } from './retry-mode.js';
import { tableStatuses, type TableStatus } from './status-tables.js';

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
  readonly tables: readonly TableStatus[];
  readonly services: readonly ServiceStatus[];
  /** Packets that belong to no service. */
  readonly other: Verdicts;
}

export interface ServiceStatus extends Verdicts {
  readonly name: string;
  readonly listen: readonly string[];
  readonly forward: ForwardMode;
  readonly health_checks: boolean;
  readonly retry: RetryStatus | null;
  readonly events: Counts;
  readonly servers: readonly ServerStatus[];
}

/** The counts are the agent's, of the Initials that the kernel handed to it. */
export interface RetryStatus extends Verdicts {
  readonly mode: RetryMode;
  readonly configured_mode: RetryMode;
  readonly active: boolean;
  readonly token_format: string;
  readonly without_agent: 'forward' | 'drop';
}

export const SERVER_STATES = ['down', 'drained', 'no_next_hop', 'unhealthy', 'backup', 'up'] as const;
export type ServerState = (typeof SERVER_STATES)[number];

export interface ServerStatus {
  readonly name: string;
  readonly address: string;
  readonly weight: number;
  /** The first of SERVER_STATES that holds. */
  readonly state: ServerState;
  /** Whether the hash gives it new connections. */
  readonly accepting: boolean;
  readonly no_next_hop: boolean;
  readonly down: boolean;
  readonly drained: boolean;
  readonly unhealthy: boolean;
  readonly backup: boolean;
  readonly packets: number;
  readonly bytes: number;
  readonly reply_packets: number;
  readonly reply_bytes: number;
}

const READS_PER_TURN = 128;

/**
 * Needs no lock, but the balancer must stay open until it settles. Counters go on running while it reads,
 * so their sums may differ a little.
 */
export async function snapshot(balancer: Balancer, services = balancer.services): Promise<BalancerStatus> {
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

  const { id, generation, source } = balancer.manifest;
  return {
    id,
    name: balancer.name,
    interfaces: balancer.links.map(({ name, mode, implicit }) => ({ name, mode, implicit })),
    generation,
    config_file: source.path,
    agent_running: balancer.agentRuns,
    tables: tableStatuses(balancer),
    services: await inTurns(services, async (placed) => {
      const accepting = new Set(acceptingServers(placed, (server) => availabilityOf(balancer, server)));
      const servers = await inTurns(placed.servers, (server) =>
        serverStatus(balancer, placed, server, accepting.has(server)),
      );
      return { ...serviceStatus(balancer, placed), servers };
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

function serviceStatus(balancer: Balancer, placed: PlacedService): Omit<ServiceStatus, 'servers'> {
  const { service } = placed;
  const { outcomes, events } = serviceCounts(balancer, placed.slot);
  return {
    name: service.name,
    listen: service.listen.map(formatEndpoint),
    forward: service.forward,
    health_checks: service.health !== undefined,
    retry: retryStatus(balancer, placed),
    ...verdictsOf(outcomes),
    events,
  };
}

function retryStatus(balancer: Balancer, placed: PlacedService): RetryStatus | null {
  const { retry } = placed.service;
  if (!retry) return null;
  const state = balancer.serviceState(placed.slot);
  const counts = [...layouts().enum('agent_count')].map(([name, index]) => [
    name.slice('AGENT_'.length).toLowerCase(),
    state.get(`agent_counts[${index}]`),
  ]);
  return {
    mode: retryModeOf(balancer, placed) ?? retry.mode,
    configured_mode: retry.mode,
    active: state.get('retry_active') !== 0,
    token_format: retry.token.format,
    without_agent: retry.withoutAgent,
    ...verdictsOf(Object.fromEntries(counts)),
  };
}

function serverStatus(
  balancer: Balancer,
  { service }: PlacedService,
  placed: PlacedServer,
  accepting: boolean,
): ServerStatus {
  const { server, slot } = placed;
  const { drained, unhealthy } = availabilityOf(balancer, placed);
  const conditions = {
    no_next_hop: balancer.serverRecord(slot).get('mtu') === 0,
    down: server.down,
    drained,
    unhealthy: unhealthy && service.health !== undefined,
    backup: server.backup,
  };
  const { packets, octets, replyPackets, replyOctets } = serverCounts(balancer, slot);
  return {
    name: server.name,
    address: formatEndpoint(server),
    weight: server.weight,
    state: SERVER_STATES.find((state) => state !== 'up' && conditions[state]) ?? 'up',
    accepting,
    ...conditions,
    packets,
    bytes: octets,
    reply_packets: replyPackets,
    reply_bytes: replyOctets,
  };
}
