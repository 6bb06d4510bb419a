// Gives each service and server a number that it keeps across reloads, so that flows and counters follow it.

import { formatEndpoint } from '../config/address.js';
import type { Config, Server, Service } from '../config/model.js';

/** In the order of the configuration. This is the form that an attached balancer stores. */
export type Slots = readonly { readonly slot: number; readonly serverIds: readonly number[] }[];

export interface PlacedService {
  readonly service: Service;
  readonly slot: number;
  readonly servers: readonly PlacedServer[];
}

export interface PlacedServer {
  readonly server: Server;
  readonly slot: number;
  /** The slot, with the generation that first gave it to this server above it. */
  readonly id: number;
}

export function place(config: Config, slots: Slots): PlacedService[] {
  return config.services.map((service, index) => ({
    service,
    slot: slots[index].slot,
    servers: service.servers.map((server, serverIndex) => {
      const id = slots[index].serverIds[serverIndex];
      return { server, slot: id & 0xffff, id };
    }),
  }));
}

/** A server is its address and port: its name, SIDs and weight may change under it. */
export function serverIdentity(service: Service, { address, port }: Server): string {
  const isDefault = service.listen.every((endpoint) => endpoint.port === port);
  return formatEndpoint({ address, port: isDefault ? undefined : port });
}

/** No slot of `previous` passes to a newcomer, as packets may still be running the old program. */
export function assignSlots(config: Config, previous: readonly PlacedService[], generation: number): Slots {
  const serviceSlots = freeSlots(previous);
  const serverSlots = freeSlots(previous.flatMap(({ servers }) => servers));
  const predecessors = matchServices(config.services, previous);

  return config.services.map((service) => {
    const before = predecessors.get(service);
    const ids = new Map(
      before?.servers.map(({ server, id }) => [serverIdentity(before.service, server), id]),
    );
    return {
      slot: before?.slot ?? serviceSlots.next().value,
      serverIds: service.servers.map((server) => {
        const identity = serverIdentity(service, server);
        const id = ids.get(identity) ?? (generation & 0xffff) * 0x10000 + serverSlots.next().value;
        ids.delete(identity);
        return id;
      }),
    };
  });
}

function* freeSlots(taken: readonly { slot: number }[]): Generator<number, never> {
  const used = new Set(taken.map(({ slot }) => slot));
  for (let slot = 1; ; slot++) if (!used.has(slot)) yield slot;
}

/** Flows belong to listen addresses, so those decide first, and names only after them. */
function matchServices(
  services: readonly Service[],
  previous: readonly PlacedService[],
): Map<Service, PlacedService> {
  const matches = new Map<Service, PlacedService>();
  const unclaimed = new Set(previous);
  for (const keysOf of [(s: Service) => s.listen.map(formatEndpoint), (s: Service) => [s.name]]) {
    const byKey = new Map(previous.flatMap((old) => keysOf(old.service).map((key) => [key, old] as const)));
    for (const service of services.filter((candidate) => !matches.has(candidate))) {
      const old = keysOf(service)
        .map((key) => byKey.get(key))
        .find((candidate) => candidate && unclaimed.delete(candidate));
      if (old) matches.set(service, old);
    }
  }
  return matches;
}
