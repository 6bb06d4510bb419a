// Weighted Maglev hashing (Eisenbud et al., NSDI 2016).

import { createHash } from 'node:crypto';

export interface Member {
  /** All that places a member in the table, so that every balancer places it alike. */
  readonly identity: string;
  readonly weight: number;
  /** What the table holds for it. Not zero. */
  readonly slot: number;
  /** How much of its weight it has gained so far, from 1 to FULL_SHARE. Absent: all. */
  readonly share?: number;
}

export const FULL_SHARE = 32;

// Primes. Changing the size moves nearly every hash, so there are few steps, each good for a wide range.
const SIZES = [16381, 262139, 2097143];
const ENTRIES_PER_SERVER = 100;

export function maglevSize(serverCount: number): number {
  return SIZES.find((size) => size >= ENTRIES_PER_SERVER * serverCount) ?? SIZES[SIZES.length - 1];
}

interface Turn {
  readonly slot: number;
  readonly skip: number;
  next: number;
  quota: number;
}

/**
 * With no members, the table is all zeros. Otherwise one must have its full share.
 *
 * Raising a member's weight in steps would shuffle the others' entries at each step. So a member with a partial share
 * has its final entries, and lends some of them to those that would have them without it.
 * `fill` deals the entries out; `join` does that by rendezvous.ts.
 */
export function buildMaglev(members: readonly Member[], size: number, fill = takeTurns): Uint16Array {
  const table = fill(members, size);
  const partial = new Map(
    members.flatMap(({ slot, share = FULL_SHARE }) => (share < FULL_SHARE ? [[slot, share]] : [])),
  );
  if (partial.size === 0) return table;
  const without = fill(
    members.filter(({ slot }) => !partial.has(slot)),
    size,
  );
  return table.map((slot, index) =>
    index % FULL_SHARE < (partial.get(slot) ?? FULL_SHARE) ? slot : without[index],
  );
}

function takeTurns(members: readonly Member[], size: number): Uint16Array {
  const table = new Uint16Array(size);
  if (members.length === 1) return table.fill(members[0].slot);

  // Members take turns at their next preference that is still free, until each has its share.
  const turns = firstTurns(members, size);
  while (turns.length > 0) {
    let remaining = 0;
    for (const turn of turns) {
      let index = turn.next;
      while (table[index] !== 0) index += index + turn.skip < size ? turn.skip : turn.skip - size;
      table[index] = turn.slot;
      turn.next = index;
      if (--turn.quota > 0) turns[remaining++] = turn;
    }
    turns.length = remaining;
  }
  return table;
}

function firstTurns(members: readonly Member[], size: number): Turn[] {
  const total = members.reduce((sum, { weight }) => sum + weight, 0);
  let weightSoFar = 0;
  const shareSoFar = (): number => Math.round((size * weightSoFar) / total);
  return members
    .toSorted((a, b) => (a.identity < b.identity ? -1 : 1))
    .map(({ identity, weight, slot }) => {
      const digest = createHash('sha256').update(identity).digest();
      const before = shareSoFar();
      weightSoFar += weight;
      return {
        slot,
        next: digest.readUInt32BE(0) % size,
        skip: (digest.readUInt32BE(4) % (size - 1)) + 1,
        quota: shareSoFar() - before,
      };
    })
    .filter(({ quota }) => quota > 0);
}
