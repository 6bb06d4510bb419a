// Resolves the neighbours that lead to the servers, before any packet needs them.

import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode } from '../kernel/libc.js';
import { listNeighbours, solicitNeighbour } from '../kernel/neighbours.js';

export interface NextHop {
  readonly ifindex: number;
  readonly address: string;
}

export const keyOf = ({ ifindex, address }: NextHop): string => `${address}%${ifindex}`;

const POLL_MS = 10;

export function knownMacs(): Map<string, Buffer> {
  return new Map(listNeighbours().flatMap((each) => (each.mac ? [[keyOf(each), each.mac] as const] : [])));
}

/** XDP sends past the neighbour table, so the kernel neither fills nor checks these entries unless asked. */
export function solicit(hops: Iterable<NextHop>): void {
  for (const { ifindex, address } of hops) {
    try {
      solicitNeighbour(ifindex, address);
    } catch (error) {
      // A full table or a vanished interface leaves the hop unresolved, which the caller reports.
      if (hasCode(error, 'ENOBUFS')) return;
      if (!hasCode(error, 'ENODEV', 'ENETDOWN', 'EINVAL')) throw error;
    }
  }
}

/** Returns the MACs known, by `keyOf`, once all of `hops` have one or the time is up. */
export async function resolveMacs(
  hops: readonly NextHop[],
  patienceMs: number,
): Promise<Map<string, Buffer>> {
  const deadline = performance.now() + patienceMs;
  let macs = knownMacs();
  const missing = (): NextHop[] => hops.filter((hop) => !macs.has(keyOf(hop)));
  solicit(missing());
  while (missing().length > 0 && performance.now() < deadline) {
    await sleep(POLL_MS);
    macs = knownMacs();
  }
  return macs;
}
