// Carries each route's count from one generation to the next.

import { isDeepStrictEqual } from 'node:util';
import { routeCounters } from '../../compile/routes.js';
import type { Balancer } from '../balancer.js';
import { BANKS } from '../bank.js';

/** Returns where the counters of `next` start. Other routes get the half of the map that `previous` does not use. */
export function inheritRouteCounts(next: Balancer, previous?: Balancer): number {
  // State version 1 had no routes.
  if (!previous || previous.manifest.stateVersion === 1) return 0;
  const [from, to] = [previous.map('route_counts'), next.map('route_counts')];
  const [before, after] = [routeCounters(previous.services).keys, routeCounters(next.services).keys];
  const oldStart = previous.bank.routeCountsStart;
  if (from.id === to.id && isDeepStrictEqual(before, after)) return oldStart;

  const start = from.id === to.id && oldStart === 0 ? to.maxEntries / BANKS : 0;
  const counts = new Map(
    before.map((key, index) => [key, from.mmap().readBigUInt64LE(8 * (oldStart + index))]),
  );
  after.forEach((key, index) => to.mmap().writeBigUInt64LE(counts.get(key) ?? 0n, 8 * (start + index)));
  return start;
}
