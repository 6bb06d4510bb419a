import type { Retry } from '../../config/model.js';

/** A flood that comes in bursts should not meet an open door each time. */
const CALM_MS = 5000;

/** Decides, from a running count of Initials, whether a service in `auto` mode sends Retries. */
export class AutoSwitch {
  /** Initials a second between the last two samples. */
  rate = 0;
  private last?: { initials: number; timeMs: number };
  private busyAtMs?: number;

  /** Returns what `active` should become. */
  sample({ onRate, offRate }: Retry['auto'], active: boolean, initials: number, timeMs: number): boolean {
    const { last } = this;
    this.last = { initials, timeMs };
    this.busyAtMs ??= timeMs;
    if (last === undefined || timeMs <= last.timeMs) return active;

    this.rate = (1000 * (initials - last.initials)) / (timeMs - last.timeMs);
    if (this.rate >= offRate) this.busyAtMs = timeMs;
    return active ? timeMs - this.busyAtMs < CALM_MS : this.rate > onRate;
  }
}
