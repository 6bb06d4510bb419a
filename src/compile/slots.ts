// Gives each service and server a number that it keeps across reloads, so that flows and counters follow it.

import { formatEndpoint } from '../config/values/address.js';
import type { Config, Server, Service } from '../config/model.js';
import { portsOverlap } from '../config/values/ports.js';

/** In the order of the configuration. This is the form that an attached balancer stores. */
export type Slots = readonly { readonly slot: number; readonly serverIds: readonly number[] }[];

export interface SlottedService {
  readonly service: Service;
  readonly slot: number;
  readonly servers: readonly SlottedServer[];
}

export interface SlottedServer {
  readonly server: Server;
  readonly slot: number;
  /** The slot, with the generation that first gave it to this server above it. */
  readonly id: number;
}

export function withSlots(config: Config, slots: Slots): SlottedService[] {
  return config.services.map((service, index) => ({
    service,
    slot: slots[index].slot,
    servers: service.servers.map((server, serverIndex) => {
      const id = slots[index].serverIds[serverIndex];
      return { server, slot: id & 0xffff, id };
    }),
  }));
}

/** What places a server in the Maglev table. Balancers of every release must agree on it. */
export function serverIdentity(service: Service, { address, port }: Server): string {
  const isDefault = service.listen.every((endpoint) => endpoint.port === port && !endpoint.lastPort);
  return formatEndpoint({ address, port: isDefault ? undefined : port });
}

/** No slot of `previous` passes to a newcomer, as packets may still be running the old program. */
export function assignSlots(config: Config, previous: readonly SlottedService[], generation: number): Slots {
  const serviceSlots = freeSlots(previous);
  const serverSlots = freeSlots(previous.flatMap(({ servers }) => servers));
  const predecessors = matchServices(config.services, previous);

  return config.services.map((service) => {
    const before = predecessors.get(service);
    const ids = matchServers(service, before);
    return {
      slot: before?.slot ?? serviceSlots.next().value,
      serverIds: service.servers.map(
        (server) => ids.get(server) ?? (generation & 0xffff) * 0x10000 + serverSlots.next().value,
      ),
    };
  });
}

function* freeSlots(taken: readonly { slot: number }[]): Generator<number, never> {
  const used = new Set(taken.map(({ slot }) => slot));
  for (let slot = 1; ; slot++) if (!used.has(slot)) yield slot;
}

/** A port that is written out and one that the service implies are the same, whichever listeners come and go. */
function matchServers(service: Service, before?: SlottedService): Map<Server, number> {
  const ids = new Map<Server, number>();
  const unclaimed = new Set(before?.servers.map(({ id }) => id));
  const written = (_: Service, server: Server): string[] => [formatEndpoint(server)];
  const reached = ({ listen }: Service, { address, port }: Server): string[] =>
    [...new Set(listen.map((endpoint) => port ?? endpoint.port))].map((each) =>
      formatEndpoint({ address, port: each }),
    );
  for (const keysOf of [written, reached]) {
    if (!before || unclaimed.size === 0 || ids.size === service.servers.length) break;
    const left = before.servers.filter(({ id }) => unclaimed.has(id));
    const byKey = new Map(
      left.flatMap(({ server, id }) => keysOf(before.service, server).map((key) => [key, id] as const)),
    );
    for (const server of service.servers.filter((each) => !ids.has(each))) {
      const id = keysOf(service, server)
        .map((key) => byKey.get(key))
        .find((candidate) => candidate !== undefined && unclaimed.delete(candidate));
      if (id !== undefined) ids.set(server, id);
    }
  }
  return ids;
}

/** Flows belong to listen addresses, so those decide first, and names only after them. */
function matchServices(
  services: readonly Service[],
  previous: readonly SlottedService[],
): Map<Service, SlottedService> {
  const matches = new Map<Service, SlottedService>();
  const unclaimed = new Set(previous);
  const listeners = [
    ...previous.flatMap(({ service }) => service.listen),
    ...services.flatMap(({ listen }) => listen),
  ];
  const ranges = listeners.filter(({ lastPort }) => lastPort !== undefined);
  // A range whose ends have moved still has flows in the part that stayed.
  const rangesMet = ({ listen }: Service): string[] =>
    ranges
      .filter((range) => listen.some((each) => each.address === range.address && portsOverlap(each, range)))
      .map(formatEndpoint);
  for (const keysOf of [(s: Service) => s.listen.map(formatEndpoint), rangesMet, (s: Service) => [s.name]]) {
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
