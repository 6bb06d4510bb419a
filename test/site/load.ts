// A run that passes must have been busy. The clients slow down when the machine or the balancer falls behind.
import type { Tally } from './ledger.js';
import type { Load } from './parts.js';

/** A workload must keep up this share of its rate in every stretch of the run, so also during each change. */
const LEAST_SHARE = 1 / 3;
const STRETCH_SECONDS = 5;

export const leastServed = ({ least }: Load, seconds: number): number => Math.ceil(least * seconds);

/** The rate at which connections began in the slowest stretch of the run. */
export function slowestRate({ begun }: Tally, start: number, end: number): number {
  let slowest = Infinity;
  for (let from = Math.ceil(start); from + STRETCH_SECONDS <= end; from++) {
    const count = begun.slice(from, from + STRETCH_SECONDS).reduce((sum, each) => sum + each, 0);
    slowest = Math.min(slowest, count / STRETCH_SECONDS);
  }
  return slowest;
}

export function shortfalls(load: Load, tally: Tally, start: number, end: number): string[] {
  const [least, slowest] = [leastServed(load, end - start), slowestRate(tally, start, end)];
  const leastRate = Math.floor(LEAST_SHARE * (load.rate ?? 0));
  return [
    tally.served < least && `"${load.name}" served ${tally.served} connections, and must serve ${least}`,
    slowest < leastRate &&
      `"${load.name}" fell to ${slowest} connections a second, and must keep up ${leastRate}`,
  ].filter(Boolean);
}
