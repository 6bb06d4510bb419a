// How packets get from this host to each server.

import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Path } from '../../compile/topology.js';
import { familyOf } from '../../config/values/address.js';
import type { Config } from '../../config/index.js';
import type { Link } from '../../kernel/netlink/links.js';
import { routeTo, type Route } from '../../kernel/netlink/routes.js';
import type { Balancer } from '../balancer.js';
import { hasNextHop, hopOf, sourceAddressOf } from '../server-record.js';
import type { Egress } from './stacked-devices.js';
import { distinct, keyOf, resolveMacs, type NextHop } from './next-hops.js';
import { findReplyWays } from './reply-ways.js';

export type Routes = ReadonlyMap<string, Route | undefined>;

export interface FoundPaths {
  readonly paths: Map<string, Path>;
  readonly nextHops: NextHop[];
  /** Why each server without a path has none. */
  readonly unreachable: Map<string, string>;
}

export interface PathContext {
  readonly config: Config;
  readonly routes: Routes;
  readonly devices: readonly Link[];
  readonly egresses: ReadonlyMap<number, Egress>;
  readonly links: readonly { slot: number; ifindex: number; name: string }[];
  readonly patienceMs: number;
  readonly previous?: Balancer;
}

const ROUTES_PER_TURN = 64;

/** Takes turns with the agent's other work, as thousands of servers take most of a second. `known` ones are not looked up. */
export async function routesToServers({ services }: Config, known?: Routes): Promise<Routes> {
  const routes = new Map<string, Route | undefined>();
  let lookups = 0;
  for (const { address } of services.flatMap(({ servers }) => servers)) {
    if (routes.has(address)) continue;
    routes.set(address, known?.has(address) ? known.get(address) : routeTo(address));
    if (!known?.has(address) && ++lookups % ROUTES_PER_TURN === 0) await nextTurn();
  }
  return routes;
}

export async function findPaths(context: PathContext): Promise<FoundPaths> {
  const { routes, devices, egresses, links } = context;
  const nextHopOf = (address: string, route: Route): NextHop => ({
    ifindex: route.ifindex,
    address: route.gateway ?? address,
    isGateway: route.gateway !== undefined,
  });
  const remote = [...routes].flatMap(([address, route]) =>
    route?.type === 'unicast' && egresses.has(route.ifindex) ? nextHopOf(address, route) : [],
  );
  const nextHops = distinct(remote);
  const { macs, tableIsFull } = await resolveMacs(nextHops, context.patienceMs);

  // The neighbour table forgets and links flap. A path that last worked is a better guess than none.
  const paths = lastKnownPaths(context);
  const unreachable = new Map<string, string>();
  const mtus = new Map(devices.map(({ index, mtu }) => [index, mtu]));
  for (const [address, route] of routes) {
    const egress = route && egresses.get(route.ifindex);
    const link = links.find(({ ifindex }) => ifindex === egress?.ifindex);
    const isLocal = route?.type === 'local';
    const mac = isLocal ? Buffer.alloc(6) : route && macs.get(keyOf(nextHopOf(address, route)));
    // A local server answers from the address that it is sent from, so that must be its own.
    const source = isLocal ? address : route?.source;
    if (route && egress && link && mac && source) {
      const mtu = Math.min(route.mtu ?? Infinity, mtus.get(route.ifindex) ?? 0);
      paths.set(address, { linkSlot: link.slot, vlan: egress.vlan, mac, source, mtu });
    } else if (!paths.has(address)) {
      const neighbour = route?.gateway ? `its gateway ${route.gateway}` : 'it';
      const silence = tableIsFull
        ? `the neighbour table is full; raise it with: sysctl -w net.ipv${familyOf(route?.gateway ?? address)}.neigh.default.gc_thresh3=${4 * Math.max(1024, nextHops.length)}`
        : `${neighbour} does not answer on ${link?.name}`;
      unreachable.set(
        address,
        link && source ? silence : `there is no usable route to it; see: ip route get ${address}`,
      );
    }
  }
  for (const [address, replyWays] of await findReplyWays(context)) {
    const path = paths.get(address);
    if (path) paths.set(address, { ...path, replyWays });
  }
  return { paths, nextHops, unreachable };
}

function lastKnownPaths({ previous, routes, links }: PathContext): Map<string, Path> {
  const paths = new Map<string, Path>();
  if (!previous) return paths;
  for (const { service, servers } of previous.services) {
    // Such a record holds the tunnel's source, not the host's.
    const sourceIsOurs = service.tunnel.sources.length === 0;
    for (const { server, slot } of servers.filter((each) => routes.has(each.server.address))) {
      const record = previous.serverRecord(slot);
      const hop = hopOf(record);
      const source = sourceIsOurs ? sourceAddressOf(record) : routes.get(server.address)?.source;
      if (source && hasNextHop(record) && links.some((link) => link.slot === hop.linkSlot)) {
        paths.set(server.address, { ...hop, source, mtu: record.get('mtu') });
      }
    }
  }
  return paths;
}
