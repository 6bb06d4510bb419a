// For "reply_to". Copies the host's main routing table, with each gateway's MAC, into the map that
// bpf/balancer/forward/to_client.h reads.

import { decodeHop, encodeHop, type Hop } from '../../compile/topology.js';
import type { ReplyTo } from '../../config/model.js';
import { addressBytes, familyOf, IPV4_MAPPED_BITS } from '../../config/values/address.js';
import { grouped } from '../../config/values/text.js';
import { listNeighbours } from '../../kernel/netlink/neighbours.js';
import {
  listDefaultRoutes,
  listMainRoutes,
  type DefaultRoute,
  type MainRoute,
} from '../../kernel/netlink/routes.js';
import type { Balancer } from '../balancer.js';
import { layouts } from '../layouts.js';
import { distinct, keyOf, resolveMacs, type NextHop } from './next-hops.js';
import { currentEgresses, type Egress } from './stacked-devices.js';

/** VRRP and CARP (RFC 9568, section 7.3); HSRP 1 (RFC 2281, section 6.1), HSRP 2 for each family, and GLBP. */
const VIRTUAL_MAC = /^(00005e000[12]|00000c07ac|00000c9ff|000573a00|0007b4)/;
const isVirtual = (mac?: Buffer): boolean => VIRTUAL_MAC.test(mac?.toString('hex') ?? '');

/** Keeps an IPv4 client that has no route from matching IPv6's default route. */
const NO_IPV4_ROUTE: MainRoute = { address: '0.0.0.0', prefixLength: 0, metric: Infinity, gateways: [] };

export interface ReplyRoutes {
  /** The gateways, for the agent to keep resolved. */
  readonly nextHops: readonly NextHop[];
  readonly warnings: readonly string[];
}

/** Holding the lock. Waits up to `patienceMs` for gateways to answer. */
export async function refreshReplyRoutes(balancer: Balancer, patienceMs: number): Promise<ReplyRoutes> {
  const wanted = new Set(balancer.config.services.map(({ replyTo }) => replyTo));
  const egresses = currentEgresses(balancer.links);
  // Once copied, the routes stay in use: a gateway's MAC is forgotten at times, and the last one is still right.
  const isNeeded =
    wanted.has('route') ||
    (wanted.has('auto') &&
      (balancer.runtime.get('has_reply_routes') > 0 || (await seesVirtualRouter(egresses, patienceMs))));
  // `join` needs them for the replies of a flow that came by another balancer.
  if (!isNeeded && !balancer.config.services.some(({ forward }) => forward === 'join'))
    return { nextHops: [], warnings: [] };
  const { nextHops, warnings } = await copyRoutes(balancer, egresses, patienceMs);
  if (isNeeded) balancer.runtime.set('has_reply_routes', true);
  return { nextHops, warnings: wanted.has('route') ? warnings : [] };
}

/** For a client whose packets come from `sender`, as `route_to_client` chooses. */
export function hopForClient(balancer: Balancer, replyTo: ReplyTo, sender: Hop, address: string): Hop {
  const key = layouts()
    .struct('route_key')
    .encode({ length: 128, address: addressBytes(address) });
  const route = replyTo === 'sender' ? undefined : balancer.map('reply_routes').lookup(key);
  if (!route?.some(Boolean)) return sender;
  const gateway = decodeHop(route);
  const standsForSender =
    isVirtual(gateway.mac) && gateway.linkSlot === sender.linkSlot && gateway.vlan === sender.vlan;
  return replyTo === 'route' || standsForSender ? gateway : sender;
}

type Egresses = ReadonlyMap<number, Egress>;

/** It lists no routes, as a host may have a million. */
async function seesVirtualRouter(egresses: Egresses, patienceMs: number): Promise<boolean> {
  await resolveMacs(attachedHops(listDefaultRoutes(), egresses), patienceMs);
  return listNeighbours().some(({ ifindex, mac }) => egresses.has(ifindex) && isVirtual(mac));
}

function attachedHops(gateways: readonly DefaultRoute[], egresses: Egresses): NextHop[] {
  return gateways
    .filter(({ ifindex }) => egresses.has(ifindex))
    .map(({ ifindex, gateway }) => ({ ifindex, address: gateway, isGateway: true }));
}

async function copyRoutes(balancer: Balancer, egresses: Egresses, patienceMs: number): Promise<ReplyRoutes> {
  const { links } = balancer;
  const map = balancer.map('reply_routes');
  const [layout, value] = ['route_key', 'reply_route'].map((name) => layouts().struct(name));
  const warnings = new Set<string>();

  // The shortest prefixes first, so that a table too large for the map keeps its default routes.
  const all = [...listMainRoutes(), NO_IPV4_ROUTE].sort(
    (a, b) => a.prefixLength - b.prefixLength || a.metric - b.metric,
  );
  const routes = new Map<string, MainRoute>();
  for (const route of all) {
    if (routes.size === map.maxEntries) {
      warnings.add(
        `"reply_to" follows only the ${grouped(map.maxEntries)} shortest prefixes of the main routing table. Move the others to a table of their own, or use "reply_to": "sender".`,
      );
      break;
    }
    const length = route.prefixLength + (familyOf(route.address) === 4 ? IPV4_MAPPED_BITS : 0);
    // Some hosts have an IPv6 route that discards ::ffff:0:0/96, whose address reads as IPv4.
    if (length > 128) continue;
    const key = layout.encode({ length, address: addressBytes(route.address) }).toString('hex');
    if (!routes.has(key)) routes.set(key, route);
  }

  const gatewaysOf = ({ gateways }: MainRoute): NextHop[] => attachedHops(gateways, egresses);
  const nextHops = distinct([...routes.values()].flatMap(gatewaysOf));
  const { macs } = await resolveMacs(nextHops, patienceMs);
  if (nextHops.length === 0) {
    warnings.add(
      `"reply_to" is "route", but no route has a gateway on ${balancer.name}, so replies go to the sender. Add one with: ip route add default via <gateway>`,
    );
  }

  const hopTo = (gateway: NextHop): Hop[] => {
    const [egress, mac] = [egresses.get(gateway.ifindex), macs.get(keyOf(gateway))];
    const link = links.find(({ ifindex }) => ifindex === egress?.ifindex);
    return egress && link && mac ? [{ mac, linkSlot: link.slot, vlan: egress.vlan }] : [];
  };
  const known = new Set(map.keys().map((key) => key.toString('hex')));
  const stale = [...known].filter((key) => !routes.has(key));
  const removeStale = (): void => stale.splice(0).forEach((key) => map.delete(Buffer.from(key, 'hex')));
  // New routes go in first if there is room, so that no reply falls between the two.
  if (stale.length + routes.size > map.maxEntries) removeStale();
  for (const [key, route] of routes) {
    const gateways = gatewaysOf(route);
    const [hop] = gateways.flatMap(hopTo);
    if (!hop && gateways.length > 0) {
      warnings.add(
        `the gateway ${gateways[0].address} does not answer, so replies cannot follow its routes. See: ip neigh show ${gateways[0].address}`,
      );
      // The neighbour table forgets and links flap. A hop that last worked is a better guess than none.
      if (known.has(key)) continue;
    }
    map.update(
      Buffer.from(key, 'hex'),
      value.encode(hop ? { gateway: encodeHop(hop), is_virtual: isVirtual(hop.mac) } : {}),
    );
  }
  removeStale();
  return { nextHops, warnings: [...warnings] };
}
