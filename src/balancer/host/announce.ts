// With "announce", a route to each service address stands in a kernel table for a routing daemon to export.
// The attached configuration is the record of them: a route is added only once its configuration is
// attached, and deleted before that is replaced, so a command that is killed leaves none unaccounted for.

import type { SlottedService } from '../../compile/slots.js';
import { addressBits, isLoopback, isWildcard } from '../../config/values/address.js';
import type { Config } from '../../config/index.js';
import { OperatorError } from '../../errors.js';
import { hasCode } from '../../kernel/libc.js';
import { listLinks } from '../../kernel/netlink/links.js';
import { addRoute, deleteRoute, listRoutes, type TableRoute } from '../../kernel/netlink/routes.js';
import type { Balancer } from '../balancer.js';
import { acceptingServers } from '../probe/availability.js';
import { hasNextHop, hopOf } from '../server-record.js';
import { asWarning } from './findings.js';

/**
 * From best to worst. When every server fails its check, this balancer may be cut off from them, or the
 * check may be wrong on all balancers. A route of last resort is right in both cases.
 */
const ROUTE_STATES = ['serving', 'last resort', 'withdrawn'] as const;
export type RouteState = (typeof ROUTE_STATES)[number];

/** The routes' protocol numbers, by which the daemon's filter tells them apart. */
const PROTOCOLS = new Map<RouteState, number>([
  ['serving', 113],
  ['last resort', 114],
]);

export interface RouteChange {
  readonly address: string;
  readonly from: RouteState;
  readonly to: RouteState;
}

/** How the table differs from what the balancer can serve now. Needs no lock. */
export function pendingRouteChanges(balancer: Balancer): RouteChange[] {
  const { announce } = balancer.config;
  if (!announce) return [];
  const present = presentRouteStates(announce.table);
  return [...wantedRouteStates(balancer)]
    .map(([address, to]) => ({ address, from: present.get(address) ?? 'withdrawn', to }))
    .filter(({ from, to }) => from !== to);
}

/** Holding the lock, for the attached generation. Returns what it changed. */
export function updateRoutes(balancer: Balancer): RouteChange[] {
  const { announce } = balancer.config;
  if (!announce) return [];
  const changes = pendingRouteChanges(balancer);
  for (const change of changes) applyChange(announce.table, change);
  return changes;
}

/** Holding the lock. Withdraws the routes of `config` that `successor` does not announce. */
export function withdrawRoutes(config: Config, successor?: Config): void {
  if (!config.announce) return;
  const { table } = config.announce;
  const kept = new Set(successor?.announce?.table === table ? successor.services.flatMap(addressesOf) : []);
  const present = presentRouteStates(table);
  for (const address of config.services.flatMap(addressesOf)) {
    const from = present.get(address);
    if (from && !kept.has(address)) applyChange(table, { address, from, to: 'withdrawn' });
  }
}

/** `updateRoutes` for a command whose own change is live by now, and so has not failed. Returns warnings. */
export function updateRoutesAndWarn(balancer: Balancer): string[] {
  try {
    const withdrawn = updateRoutes(balancer).filter(({ to }) => to === 'withdrawn');
    return withdrawn.map(describeRouteChange);
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    return [asWarning(error)];
  }
}

export function describeRouteChange({ address, to }: RouteChange): string {
  return {
    serving: `${address} is announced`,
    'last resort': `${address} is announced as a last resort: every server fails its health checks`,
    withdrawn: `${address} is withdrawn: no server that takes connections can be reached`,
  }[to];
}

function addressesOf({ listen }: SlottedService['service']): string[] {
  return listen.map(({ address }) => address).filter((each) => !isWildcard(each) && !isLoopback(each));
}

/** An address that several services share is as good as the best of them. */
function wantedRouteStates(balancer: Balancer): Map<string, RouteState> {
  const running = new Set(listLinks().flatMap((link) => (link.running ? link.index : [])));
  const live = balancer.links.filter(({ ifindex }) => running.has(ifindex));
  const liveSlots = new Set(live.some(({ implicit }) => !implicit) ? live.map(({ slot }) => slot) : []);

  const states = new Map<string, RouteState>();
  for (const slotted of balancer.services) {
    const state = routeStateOf(balancer, slotted, liveSlots);
    for (const address of addressesOf(slotted.service)) {
      const other = states.get(address) ?? 'withdrawn';
      states.set(address, ROUTE_STATES.indexOf(state) < ROUTE_STATES.indexOf(other) ? state : other);
    }
  }
  return states;
}

function routeStateOf(
  balancer: Balancer,
  slotted: SlottedService,
  liveSlots: ReadonlySet<number>,
): RouteState {
  const reachable = acceptingServers(balancer, slotted).filter(({ server: { slot } }) => {
    const record = balancer.serverRecord(slot);
    return hasNextHop(record) && liveSlots.has(hopOf(record).linkSlot);
  });
  if (reachable.length === 0) return 'withdrawn';
  // One that fails its check takes connections only when all do.
  return reachable.every(({ isFailing }) => isFailing) ? 'last resort' : 'serving';
}

function presentRouteStates(table: number): Map<string, RouteState> {
  const routes = listRoutes(table).filter((route) => route.prefixLength === addressBits(route.address));
  return new Map(
    [...PROTOCOLS].flatMap(([state, number]) =>
      routes.filter(({ protocol }) => protocol === number).map(({ address }) => [address, state] as const),
    ),
  );
}

function applyChange(table: number, { address, from, to }: RouteChange): void {
  const routeFor = (state: RouteState): TableRoute | undefined => {
    const protocol = PROTOCOLS.get(state);
    return protocol ? { address, prefixLength: addressBits(address), table, protocol } : undefined;
  };
  const [old, next] = [from, to].map(routeFor);
  // To IPv6, and to BIRD, routes that differ only in their protocol are one route.
  if (old) deleteRoute(old);
  try {
    if (next) addRoute(next);
  } catch (error) {
    if (!hasCode(error, 'ENETDOWN')) throw error;
    throw new OperatorError(
      `${address} cannot be announced while loopback is down`,
      'Run: ip link set lo up',
    );
  }
}
