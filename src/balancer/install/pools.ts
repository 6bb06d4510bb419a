// Keeps the Maglev tables in step with drains and health.

import { isDeepStrictEqual } from 'node:util';
import {
  acceptingServers,
  buildPool,
  poolOffsets,
  tableInputs,
  type Availability,
} from '../../compile/pools.js';
import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import type { Balancer } from '../balancer.js';
import { enumerator } from '../layouts.js';

export const SERVERS_IN_AVAILABILITY_ROW = 8;

export function availabilityOf(balancer: Balancer, { slot }: SlottedServer): Availability {
  const state = balancer.serverState(slot);
  return { drained: state.get('drained') !== 0, unhealthy: state.get('unhealthy') !== 0 };
}

/**
 * Call it, holding the lock, after changing a server's `drained` or `unhealthy` state. The tables are
 * rewritten in place: whichever value a packet reads in the meantime, it is a server of the service.
 */
export function refreshPools(
  balancer: Balancer,
  which: (service: SlottedService) => boolean = () => true,
): void {
  for (const [slotted, entries] of tablesOf(balancer)) {
    if (!which(slotted)) continue;
    const table = buildPool(slotted, (server) => availabilityOf(balancer, server));
    // One entry at a time, as a bulk copy may write half of one.
    for (let i = 0; i < table.length; i++) entries[i] = table[i];
    // Last, so that it also says what the tables were built from.
    publishAvailability(balancer, slotted);
  }
}

/** Fills the tables of a generation that is not live yet. It builds only those that `previous` cannot supply. */
export function inheritPools(next: Balancer, previous?: Balancer): void {
  // Another program may be of another release, which need not build its tables alike.
  if (previous?.map('maglev').id !== next.map('maglev').id) return refreshPools(next);
  const bySlot = new Map(
    [...tablesOf(previous)].map(([slotted, entries]) => [slotted.slot, { slotted, entries }]),
  );
  const copied = new Set<SlottedService>();
  for (const [slotted, entries] of tablesOf(next)) {
    const before = bySlot.get(slotted.slot);
    if (!before) continue;
    const inputs = tableInputs(before.slotted, publishedAsAccepting(previous, before.slotted));
    if (!isDeepStrictEqual(inputs, tableInputs(slotted, accepting(next, slotted)))) continue;
    entries.set(before.entries);
    publishAvailability(next, slotted);
    copied.add(slotted);
  }
  refreshPools(next, (slotted) => !copied.has(slotted));
}

/** False after a `drain` or a health verdict that was cut short. */
export function poolsAreFresh(balancer: Balancer): boolean {
  const rows = balancer.map('availability').mmap();
  return balancer.services.every((slotted) =>
    availabilityOctets(balancer, slotted).every(([at, value]) => rows[at] === value),
  );
}

/** The live memory of each service's tables. */
function tablesOf({ bank, services }: Balancer): Map<SlottedService, Uint16Array> {
  const memory = bank.half('maglev');
  const entries = new Uint16Array(memory.buffer, memory.byteOffset, memory.length / 2);
  const offsets = poolOffsets(services);
  return new Map(
    services.map((slotted, index) => [slotted, entries.subarray(offsets[index], offsets[index + 1])]),
  );
}

function accepting(balancer: Balancer, slotted: SlottedService): Set<SlottedServer> {
  return new Set(acceptingServers(slotted, (server) => availabilityOf(balancer, server)));
}

function publishedAsAccepting(balancer: Balancer, { servers }: SlottedService): Set<SlottedServer> {
  const [rows, accepts] = [balancer.map('availability').mmap(), enumerator('availability', 'SERVER_ACCEPTS')];
  return new Set(servers.filter((server) => rows[availabilityOffset(balancer, server)] === accepts));
}

/** A new connection's DCID is the client's invention, and must not lead it to a server that the hash avoids. */
function publishAvailability(balancer: Balancer, slotted: SlottedService): void {
  const rows = balancer.map('availability').mmap();
  for (const [at, value] of availabilityOctets(balancer, slotted)) rows[at] = value;
}

/** What the map `availability` should say of each server, and where. */
function availabilityOctets(balancer: Balancer, slotted: SlottedService): [at: number, value: number][] {
  const [failed, keeps, accepts] = ['SERVER_FAILED', 'SERVER_KEEPS_CONNECTIONS', 'SERVER_ACCEPTS'].map(
    (name) => enumerator('availability', name),
  );
  const takers = accepting(balancer, slotted);
  return slotted.servers.map((server) => {
    const hasFailed = slotted.service.health && availabilityOf(balancer, server).unhealthy;
    return [availabilityOffset(balancer, server), takers.has(server) ? accepts : hasFailed ? failed : keeps];
  });
}

function availabilityOffset({ bank }: Balancer, { slot }: SlottedServer): number {
  const width = SERVERS_IN_AVAILABILITY_ROW;
  return bank.indexOf(Math.floor(slot / width)) * width + (slot % width);
}
