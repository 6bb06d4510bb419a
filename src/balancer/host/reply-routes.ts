// For "reply_to": "route". Copies the host's main routing table, with each gateway's MAC, into the map that
// bpf/balancer/forward/to_client.h reads.

import { encodeHop } from '../../compile/topology.js';
import { addressBytes, familyOf, IPV4_MAPPED_BITS } from '../../config/values/address.js';
import { grouped } from '../../config/values/text.js';
import { listMainRoutes, type MainRoute } from '../../kernel/netlink/routes.js';
import type { Balancer } from '../balancer.js';
import { layouts } from '../layouts.js';
import { distinct, keyOf, resolveMacs, type NextHop } from './next-hops.js';
import { currentEgresses } from './stacked-devices.js';

const TO_SENDER = Buffer.alloc(8);
/** Keeps an IPv4 client that has no route from matching IPv6's default route. */
const NO_IPV4_ROUTE: MainRoute = { address: '0.0.0.0', prefixLength: 0, metric: Infinity, gateways: [] };

export interface ReplyRoutes {
  /** The gateways, for the agent to keep resolved. */
  readonly nextHops: readonly NextHop[];
  readonly warnings: readonly string[];
}

/** Holding the lock. Waits up to `patienceMs` for gateways to answer. */
export async function refreshReplyRoutes(balancer: Balancer, patienceMs: number): Promise<ReplyRoutes> {
  if (!balancer.config.services.some(({ replyTo }) => replyTo === 'route'))
    return { nextHops: [], warnings: [] };
  const { links } = balancer;
  const map = balancer.map('reply_routes');
  const layout = layouts().struct('route_key');
  const egresses = currentEgresses(links);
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

  const gatewaysOf = ({ gateways }: MainRoute): NextHop[] =>
    gateways
      .filter(({ ifindex }) => egresses.has(ifindex))
      .map(({ ifindex, gateway }) => ({ ifindex, address: gateway, isGateway: true }));
  const nextHops = distinct([...routes.values()].flatMap(gatewaysOf));
  const { macs } = await resolveMacs(nextHops, patienceMs);
  if (nextHops.length === 0) {
    warnings.add(
      `"reply_to" is "route", but no route has a gateway on ${balancer.name}, so replies go to the sender. Add one with: ip route add default via <gateway>`,
    );
  }

  const hopTo = (gateway: NextHop): Buffer[] => {
    const [egress, mac] = [egresses.get(gateway.ifindex), macs.get(keyOf(gateway))];
    const link = links.find(({ ifindex }) => ifindex === egress?.ifindex);
    return egress && link && mac ? [encodeHop({ mac, linkSlot: link.slot, vlan: egress.vlan })] : [];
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
    map.update(Buffer.from(key, 'hex'), hop ?? TO_SENDER);
  }
  removeStale();
  return { nextHops, warnings: [...warnings] };
}
