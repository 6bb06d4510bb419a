// Resolves the neighbours that lead to the servers, before any packet needs them.

import { setTimeout as sleep } from 'node:timers/promises';
import { familyOf } from '../../config/values/address.js';
import { hasCode } from '../../kernel/libc.js';
import { listNeighbours, solicitNeighbour } from '../../kernel/netlink/neighbours.js';

export interface NextHop {
  readonly ifindex: number;
  readonly address: string;
  readonly isGateway?: boolean;
}

export const keyOf = ({ ifindex, address }: NextHop): string => `${address}%${ifindex}`;

const POLL_MS = 10;

function knownMacs(): Map<string, Buffer> {
  return new Map(listNeighbours().flatMap((each) => (each.mac ? [[keyOf(each), each.mac] as const] : [])));
}

/**
 * XDP sends past the neighbour table, so the kernel neither fills nor checks these entries unless asked.
 * Returns whether the table had room for all.
 */
export function solicit(hops: Iterable<NextHop>): boolean {
  for (const { ifindex, address } of hops) {
    try {
      solicitNeighbour(ifindex, address);
    } catch (error) {
      // A full table or a vanished interface leaves the hop unresolved, which the caller reports.
      if (hasCode(error, 'ENOBUFS')) return false;
      if (!hasCode(error, 'ENODEV', 'ENETDOWN', 'EINVAL')) throw error;
    }
  }
  return true;
}

/**
 * The IPv6 gateways among `hops` that do not answer. Linux passes over their routes, perhaps for a default
 * route that leads nowhere, and takes them up again only if somebody goes on asking for the gateway.
 */
export function silentGateways(hops: readonly NextHop[]): NextHop[] {
  const gateways = hops.filter(({ isGateway, address }) => isGateway && familyOf(address) === 6);
  if (gateways.length === 0) return [];
  const silent = new Set(listNeighbours().flatMap((each) => (each.mac ? [] : keyOf(each))));
  return gateways.filter((hop) => silent.has(keyOf(hop)));
}

export function distinct(hops: readonly NextHop[]): NextHop[] {
  return [...new Map(hops.map((hop) => [keyOf(hop), hop])).values()];
}

/** Returns the MACs known, by `keyOf`, once all of `hops` have one or the time is up. */
export async function resolveMacs(
  hops: readonly NextHop[],
  patienceMs: number,
): Promise<{ macs: Map<string, Buffer>; tableIsFull: boolean }> {
  const deadline = performance.now() + patienceMs;
  let macs = knownMacs();
  const missing = (): NextHop[] => hops.filter((hop) => !macs.has(keyOf(hop)));
  const tableIsFull = !solicit(missing());
  while (missing().length > 0 && performance.now() < deadline) {
    await sleep(POLL_MS);
    macs = knownMacs();
  }
  return { macs, tableIsFull };
}
