// By which attached interfaces a server's replies may come. A packet that comes by another has a forged source.

import { setImmediate as nextTurn } from 'node:timers/promises';
import { ANY_VLAN, type Way } from '../../compile/topology.js';
import { translates, type Config } from '../../config/model.js';
import type { Link } from '../../kernel/netlink/links.js';
import { listDefaultRoutes, matchingPrefix } from '../../kernel/netlink/routes.js';
import type { Balancer } from '../balancer.js';
import { devicesBeneath } from './stacked-devices.js';

type Links = readonly { slot: number; ifindex: number }[];

interface Context {
  readonly config: Config;
  readonly devices: readonly Link[];
  readonly links: Links;
  readonly previous?: Balancer;
}

const SERVERS_PER_TURN = 64;

/**
 * By server address, for `nat` and `dnat`. Empty if the balancer has only one way in.
 *
 * Routers choose among equal paths as they like, and a switch among a bond's ports. So every route to the server's
 * own prefix counts, whatever its metric, and a shorter prefix such as the default route does not.
 */
export async function findReplyWays(context: Context): Promise<Map<string, Way[]>> {
  const { config, devices, links } = context;
  const entrances = devices
    .filter(({ loopback }) => !loopback)
    .map((device) => ({ ifindex: device.index, ways: waysInto(device, devices, links) }))
    .filter(({ ways }) => ways.length > 0);
  const [byAddress, byPrefix] = [new Map<string, Way[]>(), new Map<string | undefined, Way[]>()];
  if (entrances.length < 2) return byAddress;

  const earlier = earlierWays(context);
  for (const { servers } of config.services.filter(({ forward }) => translates(forward))) {
    for (const { address } of servers.filter((each) => !byAddress.has(each.address))) {
      const prefix = matchingPrefix(address);
      const leadsThere = ({ ifindex }: { ifindex: number }): boolean =>
        prefix !== undefined && matchingPrefix(address, ifindex) === prefix;
      const routed = byPrefix.get(prefix) ?? entrances.filter(leadsThere).flatMap(({ ways }) => ways);
      byPrefix.set(prefix, routed);
      byAddress.set(address, [...routed, ...(earlier.get(address) ?? [])]);
      if (byAddress.size % SERVERS_PER_TURN === 0) await nextTurn();
    }
  }
  return byAddress;
}

/**
 * When our route moves, the server may go on answering by the old way. But a way with a default route is not kept: it
 * leads to every server whose own link is down for a moment, and it is where forged packets come from.
 */
function earlierWays({ devices, links, previous }: Context): Map<string, Way[]> {
  const ways = new Map<string, Way[]>();
  if (!previous) return ways;
  const defaults = new Set(listDefaultRoutes().map(({ ifindex }) => ifindex));
  const outward = devices.flatMap((device) =>
    defaults.has(device.index) ? waysInto(device, devices, links) : [],
  );
  const isOutward = ({ linkSlot, vlan }: Way): boolean =>
    outward.some((way) => way.linkSlot === linkSlot && (way.vlan === vlan || vlan === ANY_VLAN));

  for (const { servers } of previous.services.filter(({ service }) => translates(service.forward))) {
    for (const { server, slot } of servers) {
      const record = previous.serverRecord(slot);
      const [bits, vlan] = [record.get('reply_links'), record.get('reply_vlan')];
      const had = links
        .filter((link) => (bits >> link.slot) & 1)
        .map((link) => ({ linkSlot: link.slot, vlan }));
      ways.set(
        server.address,
        had.filter((way) => !isOutward(way)),
      );
    }
  }
  return ways;
}

/** Where the program sees the frames that are for `device`. */
export function waysInto(device: Link, devices: readonly Link[], links: Links): Way[] {
  const own = links
    .filter(({ ifindex }) => ifindex === device.index)
    .map(({ slot }) => ({ linkSlot: slot, vlan: 0 }));
  const beneath = devicesBeneath(device, devices).flatMap((lower) => waysInto(lower, devices, links));
  return [...own, ...beneath.map((way) => ({ ...way, vlan: way.vlan || (device.vlanId ?? 0) }))];
}
