// Keeps the Maglev tables in step with drains, health and slow starts.

import { isDeepStrictEqual } from 'node:util';
import { buildPool, poolOffsets, tableInputs } from '../../compile/pools.js';
import type { SlottedService } from '../../compile/slots.js';
import { monotonicMs } from '../../kernel/clock.js';
import type { Balancer } from '../balancer.js';
import { ServerUses } from './server-uses.js';

/**
 * Call it after changing a server's drain or verdict. The tables are rewritten in place: whichever value a packet
 * reads in the meantime, it is a server of the service.
 *
 * The agent calls it without the lock, so two processes may write at once. Each writes again until the states are
 * still those that it built from, and so the last to finish leaves the right tables. It stops once `mayWrite` is false.
 */
export function refreshPools(
  balancer: Balancer,
  which: (service: SlottedService) => boolean = () => true,
  mayWrite: () => boolean = () => true,
): void {
  const now = monotonicMs();
  for (const [slotted, entries] of tablesOf(balancer)) {
    if (!which(slotted)) continue;
    const due = (): ServerUses => ServerUses.due(balancer, slotted, now);
    for (let built: ServerUses | undefined, latest = due(); !built?.equals(latest); latest = due()) {
      built = latest;
      const table = buildPool(slotted, built.shareOf);
      if (!mayWrite()) return;
      // One entry at a time, as a bulk copy may write half of one.
      for (let i = 0; i < table.length; i++) entries[i] = table[i];
      // Last, so that it also says what the tables were built from.
      built.publish(balancer, now);
    }
  }
}

/** Fills the tables of a generation that is not live yet. It builds only those that `previous` cannot supply. */
export function inheritPools(next: Balancer, previous?: Balancer): void {
  // Another program may be of another release, which need not build its tables alike.
  if (previous?.map('maglev').id !== next.map('maglev').id) return refreshPools(next);
  const now = monotonicMs();
  const bySlot = new Map(
    [...tablesOf(previous)].map(([slotted, entries]) => [slotted.slot, { slotted, entries }]),
  );
  const copied = new Set<SlottedService>();
  for (const [slotted, entries] of tablesOf(next)) {
    const before = bySlot.get(slotted.slot);
    if (!before) continue;
    // Only the agent installs the very service that runs, and it mends the tables of each generation that it takes up.
    if (before.slotted.service === slotted.service) {
      entries.set(before.entries);
      ServerUses.published(previous, before.slotted).copyTo(next);
      copied.add(slotted);
      continue;
    }
    const uses = ServerUses.due(next, slotted, now);
    const inputs = tableInputs(before.slotted, ServerUses.published(previous, before.slotted).shareOf);
    if (!isDeepStrictEqual(inputs, tableInputs(slotted, uses.shareOf))) continue;
    entries.set(before.entries);
    uses.publish(next, now);
    // After a verdict in the meantime, the agent may have been rewriting what was copied.
    if (uses.equals(ServerUses.due(next, slotted, now))) copied.add(slotted);
  }
  refreshPools(next, (slotted) => !copied.has(slotted));
}

/** False after a `drain` or a verdict that was cut short or that a reload overtook, and when a slow start's next step is due. */
export function poolIsFresh(balancer: Balancer, slotted: SlottedService): boolean {
  return ServerUses.published(balancer, slotted).equals(ServerUses.due(balancer, slotted, monotonicMs()));
}

/** The live memory of each service's tables. */
export function tablesOf({ bank, services }: Balancer): Map<SlottedService, Uint16Array> {
  const memory = bank.half('maglev');
  const entries = new Uint16Array(memory.buffer, memory.byteOffset, memory.length / 2);
  const offsets = poolOffsets(services);
  return new Map(
    services.map((slotted, index) => [slotted, entries.subarray(offsets[index], offsets[index + 1])]),
  );
}
