// Tells the kernel when a neighbour that clients' packets came from has moved (see bpf/balancer/nat/reply.h).

import type { Balancer } from '../../balancer/balancer.js';
import { currentEgresses } from '../../balancer/host/stacked-devices.js';
import { keyOf } from '../../balancer/host/next-hops.js';
import { layouts } from '../../balancer/layouts.js';
import { encodeHop } from '../../compile/topology.js';
import { listNeighbours } from '../../kernel/netlink/neighbours.js';
import { listDefaultRoutes } from '../../kernel/netlink/routes.js';

// How long a move is remembered. By then each client has answered a reply, and so its flow has the new hop.
const LIFETIME_NS = 60_000_000_000n;

interface Sighting {
  readonly hop: Buffer;
  readonly time: bigint;
}

export class MovedHops {
  /** The last hop of each neighbour, and of each family's default route. It outlasts a flush of the table. */
  private readonly sightings = new Map<string, Sighting>();

  update(balancer: Balancer): void {
    const map = balancer.map('moved_hops');
    const layout = layouts().struct('moved_hop');
    const time = process.hrtime.bigint();
    const moves = this.findMoves(currentHops(balancer), time);

    for (const key of map.keys()) {
      const value = map.lookup(key);
      if (!value) continue;
      // The kernel looks a hop up once, so an earlier move must lead to the end of a later one.
      const onward = moves.find(({ from }) => from.equals(value.subarray(0, from.length)));
      if (layout.decode<{ deadline: bigint }>(value).deadline < time) map.delete(key);
      else if (onward) moves.push({ from: key, to: onward.to });
    }
    for (const { to } of moves) map.delete(to);
    for (const { from, to } of moves) {
      if (!from.equals(to) && (map.lookup(from) || map.keys().length < map.maxEntries))
        map.update(from, layout.encode({ to, deadline: time + LIFETIME_NS }));
    }
    balancer.runtime.set('hops_moved', map.keys().length > 0);
  }

  private findMoves(current: ReadonlyMap<string, Buffer>, time: bigint): { from: Buffer; to: Buffer }[] {
    const moves = [];
    for (const [name, hop] of current) {
      const from = this.sightings.get(name)?.hop;
      if (from && !from.equals(hop)) moves.push({ from, to: hop });
      this.sightings.set(name, { hop, time });
    }
    for (const [name, sighting] of this.sightings) {
      if (sighting.time + LIFETIME_NS < time) this.sightings.delete(name);
    }
    return moves;
  }
}

function currentHops({ links }: Balancer): Map<string, Buffer> {
  const egresses = currentEgresses(links);
  const hops = new Map<string, Buffer>();
  for (const neighbour of listNeighbours()) {
    const egress = egresses.get(neighbour.ifindex);
    const link = links.find(({ ifindex }) => ifindex === egress?.ifindex);
    const { mac } = neighbour;
    if (egress && link && mac)
      hops.set(keyOf(neighbour), encodeHop({ mac, linkSlot: link.slot, vlan: egress.vlan }));
  }
  const routes = listDefaultRoutes();
  for (const family of [4, 6]) {
    const route = routes.find((each) => each.family === family);
    const hop = route && hops.get(keyOf({ ifindex: route.ifindex, address: route.gateway }));
    if (hop) hops.set(`default route ${family}`, hop);
  }
  return hops;
}
