// Weighted rendezvous hashing (Thaler and Ravishankar, 1998), for `join`. Each row of the table ranks all the servers,
// and adding or removing one leaves the order of the others as it is. So a connection's server, which was the first
// of its row once, is still among the first, and no balancer needs to know the pool's history.

import { createHash } from 'node:crypto';
import type { Member } from './maglev.js';

/** Chance, not a quota, gives each server its rows. So it needs this many times Maglev's, for shares that vary by 5% at most. */
export const RENDEZVOUS_ROOM = 4;

export const firstRanked = (members: readonly Member[], size: number): Uint16Array =>
  rankMembers(members, size, 1);

/**
 * Returns the slots of each row's first `places` members, row after row, with zeros where there are too few. `size` is a prime.
 *
 * Scoring every member in every row would take too long for a large pool. So each member visits the rows in an order of
 * its own, at exponentially distributed times, and a row ranks the members by their arrival. Only early visits can matter.
 */
export function rankMembers(members: readonly Member[], size: number, places: number): Uint16Array {
  const totalWeight = members.reduce((sum, { weight }) => sum + weight, 0);
  const last = Math.min(places, members.length) - 1;
  for (let horizon = (Math.log(size) + 3 * places) / totalWeight; ; horizon *= 2) {
    const slots = new Uint16Array(size * places);
    const times = new Float64Array(size * places).fill(Infinity);
    for (const member of members) visit(member, horizon, { size, places, slots, times });
    let row = 0;
    while (last >= 0 && row < size && slots[row * places + last] !== 0) row++;
    if (last < 0 || row === size) return slots;
  }
}

interface Ranking {
  readonly size: number;
  readonly places: number;
  readonly slots: Uint16Array;
  readonly times: Float64Array;
}

function visit({ identity, weight, slot }: Member, horizon: number, ranking: Ranking): void {
  const { size, places, slots, times } = ranking;
  const digest = createHash('sha256').update(identity).digest();
  const skip = (digest.readUInt32BE(4) % (size - 1)) + 1;
  // Keeps two members of one weight from arriving at the same time.
  const delay = digest.readUIntBE(8, 6) / 2 ** 48;
  for (let step = 0, row = digest.readUInt32BE(0) % size; step < size; step++, row = (row + skip) % size) {
    const time = -Math.log1p(-(step + delay) / size) / weight;
    if (time > horizon) return;
    const first = row * places;
    let at = first + places - 1;
    if (time >= times[at]) continue;
    for (; at > first && time < times[at - 1]; at--) {
      times[at] = times[at - 1];
      slots[at] = slots[at - 1];
    }
    times[at] = time;
    slots[at] = slot;
  }
}
