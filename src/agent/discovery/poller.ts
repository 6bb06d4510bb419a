// Asks for each lookup again when its records expire, and holds the outcomes until they have been applied.

import { answerKey, LOOKUPS_A_TURN } from '../../balancer/discovery/discover.js';
import type { Outcome } from '../../balancer/discovery/membership.js';
import type { Config, Lookup, Service } from '../../config/model.js';

export type LookUp = (service: Service, lookup: Lookup) => Promise<{ outcome: Outcome; ttlSeconds?: number }>;

/** Consul's TTL is 0 by default. */
const LEAST_TTL_SECONDS = 1;
const MOST_TTL_SECONDS = 3600;
const RETRY_SECONDS = [1, 2, 5];
/** Bounds the sockets that names which failed last time can hold. The others do not wait for them. */
const MOST_RETRIES_AT_ONCE = 64;

interface Entry {
  readonly service: Service;
  readonly lookup: Lookup;
  readonly state: { dueAt: number; failures: number; latest?: Outcome; isFresh?: boolean };
}

export class Poller {
  private entries = new Map<string, Entry>();
  private retrying = 0;

  constructor(
    private readonly lookUp: LookUp,
    private readonly clock: () => number,
  ) {}

  /** A new lookup is due at once. The others keep their times. */
  plan({ services }: Config): void {
    const before = this.entries;
    this.entries = new Map();
    for (const service of services) {
      for (const lookup of service.lookups ?? []) {
        const key = answerKey(service, lookup);
        const state = before.get(key)?.state ?? { dueAt: 0, failures: 0 };
        // The new generation may judge the same answer differently.
        if (!state.isFresh) state.latest = undefined;
        this.entries.set(key, { service, lookup, state });
      }
    }
  }

  /** Call it once a turn. Starts the lookups that have waited longest, and resolves when those have ended. */
  async askDue(): Promise<void> {
    const now = this.clock();
    const due = [...this.entries.values()].filter(({ state }) => state.dueAt <= now);
    due.sort((a, b) => a.state.dueAt - b.state.dueAt);
    const good = due.filter(({ state }) => state.failures === 0);
    const failed = due
      .filter(({ state }) => state.failures > 0)
      .slice(0, MOST_RETRIES_AT_ONCE - this.retrying);
    await Promise.all(
      [good, failed].flatMap((lane) => lane.slice(0, LOOKUPS_A_TURN)).map((entry) => this.ask(entry)),
    );
  }

  /** The outcomes that differ from those before, by `answerKey`. They come again until `done` is called. */
  fresh(): { outcomes: Map<string, Outcome>; done: () => void } {
    const taken = [...this.entries].flatMap(([key, { state }]) =>
      state.isFresh && state.latest ? [{ key, state, outcome: state.latest }] : [],
    );
    return {
      outcomes: new Map(taken.map(({ key, outcome }) => [key, outcome])),
      done: () => taken.forEach(({ state, outcome }) => (state.isFresh = state.latest !== outcome)),
    };
  }

  private async ask({ service, lookup, state }: Entry): Promise<void> {
    const retries = Number(state.failures > 0);
    let seconds = RETRY_SECONDS[Math.min(state.failures++, RETRY_SECONDS.length - 1)];
    state.dueAt = Infinity;
    this.retrying += retries;
    try {
      const { outcome, ttlSeconds } = await this.lookUp(service, lookup);
      if (JSON.stringify(outcome) !== JSON.stringify(state.latest))
        Object.assign(state, { latest: outcome, isFresh: true });
      if (ttlSeconds === undefined) return;
      state.failures = 0;
      seconds = Math.max(LEAST_TTL_SECONDS, Math.min(MOST_TTL_SECONDS, ttlSeconds));
    } finally {
      this.retrying -= retries;
      state.dueAt = this.clock() + 1000 * seconds;
    }
  }
}
