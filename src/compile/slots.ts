// Gives each service and server a number that it keeps across reloads, so that flows and counters follow it.

import { formatEndpoint } from '../config/values/address.js';
import type { Config, Server, Service } from '../config/model.js';
import { matchServers, matchServices, servicesSharingAddresses } from './predecessors.js';

/** In the order of the configuration. This is the form that an attached balancer stores. */
export type Slots = readonly ServiceSlots[];

interface ServiceSlots {
  readonly slot: number;
  readonly serverIds: readonly number[];
  /** By server id, for those that have any. */
  readonly formerIds?: Readonly<Record<number, readonly number[]>>;
  /** Before state version 3 it was the slot. */
  readonly cidSalt?: number;
}

/** Each merge or split of its service gives a server one more, and only flows that have been idle since need it. */
const MOST_FORMER_IDS = 16;

export interface SlottedService {
  readonly service: Service;
  readonly slot: number;
  /** Goes into the keys of its learned CIDs, and so passes to the services that take over its addresses. */
  readonly cidSalt: number;
  readonly servers: readonly SlottedServer[];
}

export interface SlottedServer {
  readonly server: Server;
  readonly slot: number;
  /** The slot, with the generation that first gave it to this server above it. */
  readonly id: number;
  /** Those that it had in services which have since been merged or split. Flows may still have them. */
  readonly formerIds: readonly number[];
}

export function withSlots(config: Config, slots: Slots): SlottedService[] {
  return config.services.map((service, index) => ({
    service,
    slot: slots[index].slot,
    cidSalt: slots[index].cidSalt ?? slots[index].slot,
    servers: service.servers.map((server, serverIndex) => {
      const id = slots[index].serverIds[serverIndex];
      return { server, slot: id & 0xffff, id, formerIds: slots[index].formerIds?.[id] ?? [] };
    }),
  }));
}

/** What places a server in the Maglev table. Balancers of every release must agree on it. */
export function serverIdentity(service: Service, { address, port }: Server): string {
  const isDefault = service.listen.every((endpoint) => endpoint.port === port && !endpoint.lastPort);
  return formatEndpoint({ address, port: isDefault ? undefined : port });
}

/**
 * No slot of `previous` passes to a newcomer, as packets may still be running the old program.
 *
 * Flows belong to a listen address and a server. So a server inherits from itself in every earlier service that had
 * one of its service's addresses. An id that passes to several servers is kept by none, since it would not say which.
 */
export function assignSlots(config: Config, previous: readonly SlottedService[], generation: number): Slots {
  const serviceSlots = freeSlots(previous);
  const serverSlots = freeSlots(previous.flatMap(({ servers }) => servers));
  const predecessors = matchServices(config.services, previous);
  const donorsOf = servicesSharingAddresses(previous, config.services);

  const lineages = config.services.map((service) => {
    const before = predecessors.get(service);
    const donors = [...new Set([...(before ? [before] : []), ...donorsOf(service)])];
    const matches = donors.map((donor) => matchServers(service, donor));
    const ancestors = service.servers.map((server) => matches.flatMap((match) => match.get(server) ?? []));
    return { before, donors, ancestors };
  });

  const heirCounts = new Map<SlottedServer, number>();
  for (const each of lineages.flatMap(({ ancestors }) => ancestors.flat()))
    heirCounts.set(each, (heirCounts.get(each) ?? 0) + 1);
  const newId = (slot: number): number => (generation & 0xffff) * 0x10000 + slot;

  return lineages.map(({ before, donors, ancestors }) => {
    const own = new Set(before?.servers);
    const formerIds: Record<number, number[]> = {};
    const serverIds = ancestors.map((all) => {
      // The slot has the counters, which stay with the service that goes on.
      const kept = all.find((each) => own.has(each) || heirCounts.get(each) === 1);
      const id = kept && heirCounts.get(kept) === 1 ? kept.id : newId(kept?.slot ?? serverSlots.next().value);
      if (all.length === 1 && all[0].id === id && all[0].formerIds.length === 0) return id;
      const former = new Set([...all.map((each) => each.id), ...all.flatMap((each) => each.formerIds)]);
      former.delete(id);
      if (former.size > 0) formerIds[id] = [...former].slice(0, MOST_FORMER_IDS);
      return id;
    });
    return {
      slot: before?.slot ?? serviceSlots.next().value,
      serverIds,
      formerIds,
      cidSalt: donors[0]?.cidSalt ?? 0,
    };
  });
}

function* freeSlots(taken: readonly { slot: number }[]): Generator<number, never> {
  const used = new Set(taken.map(({ slot }) => slot));
  for (let slot = 1; ; slot++) if (!used.has(slot)) yield slot;
}
