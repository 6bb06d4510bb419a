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
 * Call it after changing a server's `drained` or `unhealthy` state. The tables are rewritten in place: whichever
 * value a packet reads in the meantime, it is a server of the service.
 *
 * The agent calls it without the lock, so two processes may write at once. Each writes again until the states are
 * still those that it built from, and so the last to finish leaves the right tables. It stops once `mayWrite` is false.
 */
export function refreshPools(
  balancer: Balancer,
  which: (service: SlottedService) => boolean = () => true,
  mayWrite: () => boolean = () => true,
): void {
  for (const [slotted, entries] of tablesOf(balancer)) {
    if (!which(slotted)) continue;
    for (let states, latest = statesOf(balancer, slotted); !isDeepStrictEqual(states, latest);) {
      const built = (states = latest);
      const table = buildPool(slotted, ({ slot }) => built.get(slot) as Availability);
      if (!mayWrite()) return;
      // One entry at a time, as a bulk copy may write half of one.
      for (let i = 0; i < table.length; i++) entries[i] = table[i];
      // Last, so that it also says what the tables were built from.
      publishAvailability(balancer, slotted, built);
      latest = statesOf(balancer, slotted);
    }
  }
}

/** By slot. */
type States = ReadonlyMap<number, Availability>;

function statesOf(balancer: Balancer, { servers }: SlottedService): States {
  return new Map(servers.map((server) => [server.slot, availabilityOf(balancer, server)]));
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
    const states = statesOf(next, slotted);
    const inputs = tableInputs(before.slotted, publishedAsAccepting(previous, before.slotted));
    if (!isDeepStrictEqual(inputs, tableInputs(slotted, accepting(slotted, states)))) continue;
    entries.set(before.entries);
    publishAvailability(next, slotted, states);
    // After a verdict in the meantime, the agent may have been rewriting what was copied.
    if (isDeepStrictEqual(states, statesOf(next, slotted))) copied.add(slotted);
  }
  refreshPools(next, (slotted) => !copied.has(slotted));
}

/** False after a `drain` or a health verdict that was cut short, or that a reload overtook. */
export function poolIsFresh(balancer: Balancer, slotted: SlottedService): boolean {
  const rows = balancer.map('availability').mmap();
  return availabilityOctets(balancer, slotted, statesOf(balancer, slotted)).every(
    ([at, value]) => rows[at] === value,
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

function accepting(slotted: SlottedService, states: States): Set<SlottedServer> {
  return new Set(acceptingServers(slotted, ({ slot }) => states.get(slot) as Availability));
}

function publishedAsAccepting(balancer: Balancer, { servers }: SlottedService): Set<SlottedServer> {
  const [rows, accepts] = [balancer.map('availability').mmap(), enumerator('availability', 'SERVER_ACCEPTS')];
  return new Set(servers.filter((server) => rows[availabilityOffset(balancer, server)] === accepts));
}

/** A new connection's DCID is the client's invention, and must not lead it to a server that the hash avoids. */
function publishAvailability(balancer: Balancer, slotted: SlottedService, states: States): void {
  const rows = balancer.map('availability').mmap();
  for (const [at, value] of availabilityOctets(balancer, slotted, states)) rows[at] = value;
}

/** What the map `availability` should say of each server, and where. */
function availabilityOctets(
  balancer: Balancer,
  slotted: SlottedService,
  states: States,
): [at: number, value: number][] {
  const [failed, keeps, accepts] = ['SERVER_FAILED', 'SERVER_KEEPS_CONNECTIONS', 'SERVER_ACCEPTS'].map(
    (name) => enumerator('availability', name),
  );
  const takers = accepting(slotted, states);
  return slotted.servers.map((server) => {
    const hasFailed = slotted.service.health && states.get(server.slot)?.unhealthy;
    return [availabilityOffset(balancer, server), takers.has(server) ? accepts : hasFailed ? failed : keeps];
  });
}

function availabilityOffset({ bank }: Balancer, { slot }: SlottedServer): number {
  const width = SERVERS_IN_AVAILABILITY_ROW;
  return bank.indexOf(Math.floor(slot / width)) * width + (slot % width);
}
