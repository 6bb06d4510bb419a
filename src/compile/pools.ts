// Which servers take new connections, and where each service's Maglev table lies in the map.

import { buildMaglev, maglevSize } from './maglev.js';
import { serverIdentity, type PlacedServer, type PlacedService } from './slots.js';

export interface Availability {
  readonly drained: boolean;
  readonly unhealthy: boolean;
}

export type AvailabilityOf = (server: PlacedServer) => Availability;

/** When every server fails its check, the check is more likely at fault, and all stay in use. */
export function acceptingServers(placed: PlacedService, availabilityOf: AvailabilityOf): PlacedServer[] {
  const willing = placed.servers.filter((each) => !each.server.down && !availabilityOf(each).drained);
  const healthy = willing.filter((each) => !placed.service.health || !availabilityOf(each).unhealthy);
  const usable = healthy.length > 0 ? healthy : willing;
  const primaries = usable.filter(({ server }) => !server.backup);
  return primaries.length > 0 ? primaries : usable;
}

export function buildPool(placed: PlacedService, availabilityOf: AvailabilityOf): Uint16Array {
  const members = acceptingServers(placed, availabilityOf).map(({ server, slot }) => ({
    identity: serverIdentity(placed.service, server),
    weight: server.weight,
    slot,
  }));
  return buildMaglev(members, maglevSize(placed.servers.length));
}

/** The first entry of each service's table, and then the number of entries in all. */
export function poolOffsets(services: readonly PlacedService[]): number[] {
  const offsets = [0];
  services.forEach(({ servers }, index) => offsets.push(offsets[index] + maglevSize(servers.length)));
  return offsets;
}
