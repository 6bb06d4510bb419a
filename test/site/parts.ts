// The two kinds of part that a run is made of. Each file in workloads/ and changes/ exports one as its default.
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from '../support/random.js';
import { now, type Visit } from './ledger.js';
import type { Mode, Site } from './site.js';

/** How many connections a workload makes. The caps of excuses follow from this. */
export interface Load {
  readonly name: string;
  /** QUIC by default. */
  readonly protocol?: Visit['protocol'];
  /** So many begin each second. */
  readonly rate?: number;
  /** So many last, and each is replaced when it ends. */
  readonly atOnce?: number;
  /** The run fails unless so many are served in each second, on average. */
  readonly least: number;
}

export interface Run {
  readonly site: Site;
  readonly loads: readonly Load[];
  /** The part's own, so that its choices do not depend on the timing of the others. */
  readonly random: Random;
  /** When the run is due to end, by `now()`. Slow changes can make it last longer. */
  readonly due: number;
  readonly isOver: () => boolean;
}

export type Seen = Omit<Visit, 'workload' | 'protocol' | 'began' | 'ended'>;

export interface Workload extends Load {
  /** What its connections really do, for the report. */
  readonly description: string;
  /** By default it runs in every mode. */
  readonly onlyUnder?: Mode;
  /** Under `join`, many commands load programs at the same time, and leave the clients less of the machine. */
  readonly underJoin?: Partial<Load>;
  /** Makes connections until the run is over, each inside `visit`, and resolves when the last has ended. */
  run(run: Run, visit: (connect: () => Promise<Seen>) => Promise<void>): Promise<unknown>;
}

export interface Change {
  readonly name: string;
  /** It comes after the others in each round, since it resets state that they should find well filled. */
  readonly last?: boolean;
  /** Leaves the site with its usual servers. It tells `site.ledger` what it excuses, and what it forbids. */
  run(run: Run): Promise<void>;
}

export function partsIn<T>(folder: string): Promise<T[]> {
  const url = new URL(`${folder}/`, import.meta.url);
  const load = async (file: string) => (await import(new URL(file, url).href)).default;
  return Promise.all(readdirSync(url).sort().map(load));
}

/** Keeps `count` clients going, each of which starts a new connection when its last has ended. */
export function backToBack({ isOver }: Run, count: number, connect: (client: number) => Promise<void>) {
  const keepGoing = async (_: unknown, client: number) => {
    // The pauses keep clients from starting all at once, and from spinning if they are refused.
    for (await sleep(100 * client); !isOver(); await sleep(100)) await connect(client);
  };
  return Promise.all(Array.from({ length: count }, keepGoing));
}

/** A length of time between the bounds that, as far as they allow, ends with the run at the latest. */
export function lifetime({ site, random, due }: Run, least: number, most: number): number {
  return Math.max(
    least,
    Math.min(random.int(least, Math.min(most, site.longestSeconds)), Math.floor(due - now())),
  );
}

const TICK_MS = 10;

/**
 * Starts `rate` connections a second. A machine that falls behind gets fewer, so that its own queues lose
 * nothing: no more are started while a tenth of a second's worth are young and unfinished. load.ts says how
 * few are too few.
 */
export async function atRate({ isOver }: Run, rate: number, connect: () => Promise<void>): Promise<void> {
  const window = Math.max(16, rate / 10);
  const open = new Set<Promise<void>>();
  const young = new Map<Promise<void>, number>();
  let [owed, last] = [0, now()];
  while (!isOver()) {
    await sleep(TICK_MS);
    owed = Math.min(rate, owed + (now() - last) * rate);
    last = now();
    // One that has waited this long is lost rather than queued, and must not hold the others up.
    for (const [connection, began] of young) if (last - began > 0.25) young.delete(connection);
    for (; owed >= 1 && young.size < window; owed--) {
      const connection = connect().then(() => {
        open.delete(connection);
        young.delete(connection);
      });
      open.add(connection);
      young.set(connection, last);
    }
  }
  await Promise.all(open);
}
