// Times contenders in turns, so that a slow spell of the machine falls on all of them.
import assert from 'node:assert/strict';
import { BUSY_FLOWS, SLOW_FLOWS, type Contender, type Traffic } from './workload.js';

/** A round lasts at least this long, so that a slow flow sends about once a second and its renewals fall due. */
const ROUND_MS = 1000;
const pause = new Int32Array(new SharedArrayBuffer(4));

export interface Entrant {
  traffic: Traffic;
  contender: Contender;
  /** The driver alone on the same number of frames. */
  overhead: Contender;
}

/** Beyond a few busy flows, each flow sends once in a turn. */
function packetsInTurn({ flows, pattern }: Traffic): number {
  return flows <= BUSY_FLOWS || pattern === 'mix' ? SLOW_FLOWS : flows;
}

/** A turn counts only if every packet took the path expected. */
function timeTurn({ name, driver, counted }: Contender, packets: number): number {
  const before = counted?.() ?? 0;
  const nanoseconds = driver.time(packets);
  const missed = counted ? packets - (counted() - before) : 0;
  assert.equal(missed, 0, `${missed} packets of ${name} took another path`);
  return nanoseconds;
}

/** Nanoseconds a packet, net of the driver, for each entrant and round. Every packet after the set-up is timed. */
export function timeRounds(entrants: readonly Entrant[], rounds: number): number[][] {
  for (const { contender } of entrants) contender.resume?.();
  const times = entrants.map(() => [] as number[]);
  for (let round = 0; round < rounds; round++) {
    const end = performance.now() + ROUND_MS;
    const overheads = new Map<Contender, number>();
    entrants.forEach(({ traffic, contender, overhead }, index) => {
      const packets = packetsInTurn(traffic);
      if (!overheads.has(overhead)) overheads.set(overhead, timeTurn(overhead, packets));
      times[index].push(timeTurn(contender, packets) - (overheads.get(overhead) ?? 0));
    });
    Atomics.wait(pause, 0, 0, Math.max(0, end - performance.now()));
  }
  return times;
}
