// Finds the route of a new connection, and lays out the counters of all routes.

import type { Route } from '../config/model.js';
import { ANY_NAME, routeName } from '../config/service/routes.js';
import type { Hello } from '../quic/initial/hello-reader.js';
import type { SlottedService } from './slots.js';

export const NO_ROUTE = -1;

export class RouteTable {
  /** Whether the protocols that a client offers can make a difference. */
  readonly needsAlpn: boolean;
  /** The routes of each pattern: first those with protocols, in the order of the file. */
  private readonly byPattern = new Map<string, number[]>();
  private longestWildcard = 0;

  constructor(private readonly routes: readonly Route[]) {
    this.needsAlpn = routes.some(({ alpn }) => alpn.length > 0);
    const isGeneral = (index: number): number => Number(routes[index].alpn.length === 0);
    for (const index of [...routes.keys()].sort((a, b) => isGeneral(a) - isGeneral(b))) {
      for (const pattern of routes[index].serverNames) {
        this.byPattern.set(pattern, [...(this.byPattern.get(pattern) ?? []), index]);
        if (pattern.startsWith('*')) this.longestWildcard = Math.max(this.longestWildcard, pattern.length);
      }
    }
  }

  /** Returns the route's index, or NO_ROUTE. */
  match({ serverName = '', alpn }: Hello): number {
    const name = (serverName.endsWith('.') ? serverName.slice(0, -1) : serverName).toLowerCase();
    let route = this.routeOf(name, alpn);
    let dot = Math.max(0, name.length - this.longestWildcard);
    while (route === NO_ROUTE && (dot = name.indexOf('.', dot + 1)) > 0)
      route = this.routeOf(`*${name.slice(dot)}`, alpn);
    return route === NO_ROUTE ? this.routeOf(ANY_NAME, alpn) : route;
  }

  private routeOf(pattern: string, offered: readonly string[]): number {
    for (const index of this.byPattern.get(pattern) ?? []) {
      const { alpn } = this.routes[index];
      if (alpn.length === 0 || alpn.some((protocol) => offered.includes(protocol))) return index;
    }
    return NO_ROUTE;
  }
}

/** Why the agent drops a datagram that it has held, or would have had to. */
export const HOLD_DROPS = ['expired', 'evicted', 'too_many'] as const;
export type HoldDrop = (typeof HOLD_DROPS)[number];

/** A service's counters are those of HOLD_DROPS, then that of NO_ROUTE, then one for each route. */
export function counterOf(subject: HoldDrop | number): number {
  return typeof subject === 'number' ? HOLD_DROPS.length + 1 + subject : HOLD_DROPS.indexOf(subject);
}

export interface RouteCounters {
  /** What each entry of the map `route_counts` counts, from `start` on, in words that a reload does not change. */
  readonly keys: readonly string[];
  /** Each service's first entry, by its slot. */
  readonly firsts: ReadonlyMap<number, number>;
}

export function routeCounters(services: readonly SlottedService[], start = 0): RouteCounters {
  const keys: string[] = [];
  const firsts = new Map<number, number>();
  for (const { service, slot } of services) {
    if (!service.routing) continue;
    firsts.set(slot, start + keys.length);
    const routes = service.routing.routes.map((route) => `route ${routeName(route)}`);
    for (const subject of [...HOLD_DROPS, 'no route', ...routes]) keys.push(`${slot} ${subject}`);
  }
  return { keys, firsts };
}
