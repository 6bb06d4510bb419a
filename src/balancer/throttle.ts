// Keeps work that is repeated, and that grows with the configuration, to a share of the thread's time.

import { performance } from 'node:perf_hooks';

export interface ThrottleLimits {
  /** The share, from 0 to 1. */
  readonly maxDuty: number;
  /** However long the work took. */
  readonly maxRestMs?: number;
}

/** It only says how long to rest: the caller does the resting. */
export class Throttle {
  private restUntil = 0;

  constructor(private readonly limits: ThrottleLimits) {}

  get restMs(): number {
    return Math.max(0, this.restUntil - performance.now());
  }

  /** Runs `work`, and rests for what it cost, whether or not it throws. */
  charge<T>(work: () => T): T {
    const settle = this.startMeter();
    try {
      return work();
    } finally {
      settle();
    }
  }

  chargeAsync<T>(work: () => Promise<T>): Promise<T> {
    const settle = this.startMeter();
    return work().finally(settle);
  }

  restFor(ms: number): void {
    this.restUntil = Math.max(this.restUntil, performance.now() + ms);
  }

  /**
   * Waiting costs nothing. The process's CPU time alone would count the other threads, and this thread's
   * busy time alone would count the time for which it was stopped, so the cost is the lesser of the two.
   */
  private startMeter(): () => void {
    const { maxDuty, maxRestMs = Infinity } = this.limits;
    const [start, cpu, loop] = [performance.now(), process.cpuUsage(), performance.eventLoopUtilization()];
    return () => {
      const { user, system } = process.cpuUsage(cpu);
      const costMs = Math.min((user + system) / 1000, performance.eventLoopUtilization(loop).active);
      this.restFor(Math.min(maxRestMs, start + costMs / maxDuty - performance.now()));
    };
  }
}
