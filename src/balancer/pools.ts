// Keeps the Maglev tables in step with drains and health.

import { buildPool, poolOffsets, type Availability } from '../compile/pools.js';
import type { PlacedServer, PlacedService } from '../compile/slots.js';
import type { Balancer } from './balancer.js';

export function availabilityOf(balancer: Balancer, { slot }: PlacedServer): Availability {
  const state = balancer.serverState(slot);
  return { drained: state.get('drained') !== 0, unhealthy: state.get('unhealthy') !== 0 };
}

/**
 * Call it, holding the lock, after changing a server's `drained` or `unhealthy` state. The tables are
 * rewritten in place: whichever value a packet reads in the meantime, it is a server of the service.
 */
export function refreshPools(
  balancer: Balancer,
  which: (service: PlacedService) => boolean = () => true,
): void {
  const memory = balancer.map('maglev').mmap();
  const entries = new Uint16Array(memory.buffer, memory.byteOffset, memory.length / 2);
  const offsets = poolOffsets(balancer.services);
  balancer.services.forEach((placed, index) => {
    if (!which(placed)) return;
    const table = buildPool(placed, (server) => availabilityOf(balancer, server));
    // One entry at a time, as a bulk copy may write half of one.
    for (let i = 0, first = offsets[index]; i < table.length; i++) entries[first + i] = table[i];
  });
}
