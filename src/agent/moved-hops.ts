// Tells the kernel when a neighbour that clients' packets came from has moved (see bpf/reply.h).

import type { Balancer } from '../balancer/balancer.js';
import { findCarriers } from '../balancer/carriers.js';
import { keyOf } from '../balancer/next-hops.js';
import { layouts } from '../balancer/objects.js';
import { ifindexesOf } from '../balancer/swap.js';
import { encodeHop } from '../compile/topology.js';
import { listLinks } from '../kernel/links.js';
import { listNeighbours } from '../kernel/neighbours.js';
import { listDefaultRoutes } from '../kernel/routes.js';

// By then each client has answered a reply, and so shown its own way.
const LIFETIME_NS = 60_000_000_000n;

export class MovedHops {
  /** The last hop of each neighbour, and of each family's default route. */
  private hops = new Map<string, Buffer>();

  update(balancer: Balancer): void {
    const map = balancer.map('moved_hops');
    const layout = layouts().struct('moved_hop');
    const now = process.hrtime.bigint();
    const current = this.currentHops(balancer);

    for (const key of map.keys()) {
      const moved = map.lookup(key);
      if (moved && layout.decode<{ deadline: bigint }>(moved).deadline < now) map.delete(key);
    }
    for (const [name, to] of current) {
      const from = this.hops.get(name);
      if (!from || from.equals(to)) continue;
      map.delete(to);
      if (map.keys().length < map.maxEntries)
        map.update(from, layout.encode({ to, deadline: now + LIFETIME_NS }));
    }
    this.hops = current;
    balancer.runtime.set('hops_moved', map.keys().length > 0);
  }

  private currentHops({ links }: Balancer): Map<string, Buffer> {
    const carriers = findCarriers(listLinks(), ifindexesOf(links));
    const hops = new Map<string, Buffer>();
    const note = (name: string, hop: Buffer | undefined): void => {
      // An entry that is being resolved again keeps its old hop, to compare the new one with.
      const known = hop ?? this.hops.get(name);
      if (known) hops.set(name, known);
    };

    for (const neighbour of listNeighbours()) {
      const carrier = carriers.get(neighbour.ifindex);
      const link = links.find(({ ifindex }) => ifindex === carrier?.ifindex);
      const { mac } = neighbour;
      if (carrier && link)
        note(keyOf(neighbour), mac && encodeHop({ mac, linkSlot: link.slot, vlan: carrier.vlan }));
    }
    const routes = listDefaultRoutes();
    for (const family of [4, 6]) {
      const route = routes.find((each) => each.family === family);
      note(
        `default route ${family}`,
        route && hops.get(keyOf({ ifindex: route.ifindex, address: route.gateway })),
      );
    }
    return hops;
  }
}
