// The part of the status that tells of routing by name.

import { counterOf, HOLD_DROPS, NO_ROUTE, routeCounters, type HoldDrop } from '../../compile/routes.js';
import type { SlottedService } from '../../compile/slots.js';
import { routeName } from '../../config/service/routes.js';
import type { Balancer } from '../balancer.js';
import { enumerator } from '../layouts.js';

export interface RouteStatus {
  readonly name: string;
  readonly server_name: readonly string[];
  readonly alpn: readonly string[];
  readonly group: string | null;
  readonly connections: number;
}

export interface RoutingStatus {
  readonly without_agent: 'forward' | 'drop';
  readonly routes: readonly RouteStatus[];
  /** Connections that matched no route. */
  readonly unmatched: number;
  /** Datagrams that the agent dropped. */
  readonly drops: Readonly<Record<string, number>>;
}

/** These befall any Initial in the agent. A service with Retry shows them there. */
const AGENT_DROPS = ['queue_full', 'admit_failed', 'reloading', 'malformed'];

export function routingReader(balancer: Balancer): (slotted: SlottedService) => RoutingStatus | null {
  const { firsts } = routeCounters(balancer.services, balancer.bank.routeCountsStart);
  return ({ service: { routing, retry }, slot }) => {
    if (!routing) return null;
    const counts = balancer.map('route_counts').mmap();
    const count = (subject: HoldDrop | number): number =>
      Number(counts.readBigUInt64LE(8 * ((firsts.get(slot) as number) + counterOf(subject))));
    const agentCount = (reason: string): number =>
      balancer
        .serviceState(slot)
        .get(`agent_counts[${enumerator('agent_count', `AGENT_DROP_${reason.toUpperCase()}`)}]`);
    return {
      without_agent: routing.withoutAgent,
      routes: routing.routes.map((route, index) => ({
        name: routeName(route),
        server_name: route.serverNames,
        alpn: route.alpn,
        group: route.group ?? null,
        connections: count(index),
      })),
      unmatched: count(NO_ROUTE),
      drops: Object.fromEntries([
        ...HOLD_DROPS.map((reason) => [reason, count(reason)]),
        ...(retry ? [] : AGENT_DROPS).map((reason) => [reason, agentCount(reason)]),
      ]),
    };
  };
}
