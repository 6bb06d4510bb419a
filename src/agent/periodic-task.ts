// Work that the agent repeats: never twice at once, never while its throttle rests, and on after a failure.

import { Throttle, type ThrottleLimits } from '../balancer/throttle.js';
import { log } from './log.js';

export interface TaskOptions extends Partial<ThrottleLimits> {
  /** Completes "cannot ...". A failure is logged once, for as long as it stays the same. */
  readonly action: string;
  readonly pauseAfterFailureMs?: number;
}

export class PeriodicTask {
  private readonly throttle: Throttle;
  private timer?: NodeJS.Timeout;
  private everyMs?: number;
  private running?: Promise<void>;
  private failure?: string;

  /** `work` charges its costly part to the throttle. */
  constructor(
    private readonly options: TaskOptions,
    private readonly work: (throttle: Throttle) => unknown,
  ) {
    this.throttle = new Throttle({ maxDuty: 1, ...options });
  }

  /** A task that runs at this interval already keeps its rhythm, so that frequent reloads cannot starve it. */
  start(everyMs: number): void {
    if (everyMs === this.everyMs) return;
    clearInterval(this.timer);
    this.everyMs = everyMs;
    this.timer = setInterval(() => this.throttle.restMs === 0 && void this.runNow(), everyMs);
  }

  /** Or joins the run that is under way. */
  runNow(): Promise<void> {
    return (this.running ??= this.run().finally(() => (this.running = undefined)));
  }

  /** Starts no further run, and settles when the one under way has ended. */
  async stop(): Promise<void> {
    clearInterval(this.timer);
    this.everyMs = undefined;
    await this.running;
  }

  private async run(): Promise<void> {
    try {
      await this.work(this.throttle);
      this.failure = undefined;
    } catch (error) {
      if (String(error) !== this.failure) log.failure(this.options.action, error);
      this.failure = String(error);
      this.throttle.restFor(this.options.pauseAfterFailureMs ?? 0);
    }
  }
}
