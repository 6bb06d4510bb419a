// Builds tables in which the kernel finds any key with at most two array lookups.

import type { MapContents } from './contents.js';
import { hashWords, placesOf, type Words } from './hash.js';

export interface KeyedEntry {
  readonly key: Words;
  readonly value: object;
}

export interface CuckooTable extends MapContents {
  readonly seed: bigint;
  readonly mask: number;
}

// Two places suffice below half full. At a quarter, a seed rarely fails and most keys get their first.
const ROOM = 4;
const MAX_DISPLACEMENTS = 200;
const MAX_SEEDS = 100n;

/** The keys must be distinct. */
export function buildCuckooTable(struct: string, keyed: readonly KeyedEntry[]): CuckooTable {
  const size = 2 ** Math.ceil(Math.log2(Math.max(64, ROOM * keyed.length)));
  for (let seed = 0n; seed < MAX_SEEDS; seed++) {
    const tenants = settle(keyed.map(({ key }) => placesOf(hashWords(seed, key), size - 1)));
    if (!tenants) continue;
    const entries = new Map([...tenants].map(([place, tenant]) => [place, keyed[tenant].value]));
    return { struct, size, entries, seed, mask: size - 1 };
  }
  throw new Error(`Found no arrangement for ${keyed.length} entries of struct ${struct}.`);
}

/** Returns the index of the key in each place taken, or undefined if they do not all fit. */
function settle(places: readonly [number, number][]): Map<number, number> | undefined {
  const tenants = new Map<number, number>();
  for (const [index, [first, second]] of places.entries()) {
    let homeless: number | undefined = index;
    let place = tenants.has(first) ? second : first;
    for (let moves = 0; homeless !== undefined; moves++) {
      if (moves > MAX_DISPLACEMENTS) return undefined;
      const displaced: number | undefined = tenants.get(place);
      tenants.set(place, homeless);
      homeless = displaced;
      if (homeless !== undefined) place ^= places[homeless][0] ^ places[homeless][1];
    }
  }
  return tenants;
}
