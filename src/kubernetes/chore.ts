// Work that is done on request: once for a whole burst of requests, never twice at once, and again after a failure.

import { PeriodicTask } from '../agent/periodic-task.js';
import { explained } from './api/client.js';

const TICK_MS = 20;
const PAUSE_AFTER_FAILURE_MS = 1000;

// However fast the cluster changes, probes and heartbeats get their turn. But no change waits long for that.
const MAX_DUTY = 0.5;
const MAX_REST_MS = 100;

export class Chore {
  hasSucceeded = false;
  private dueAt = 0;
  private readonly task: PeriodicTask;

  /** `action` completes "cannot ...". A request waits until `isPossible`. */
  constructor(action: string, isPossible: () => boolean, work: () => Promise<void>) {
    const options = {
      action,
      maxDuty: MAX_DUTY,
      maxRestMs: MAX_REST_MS,
      pauseAfterFailureMs: PAUSE_AFTER_FAILURE_MS,
    };
    this.task = new PeriodicTask(options, async (throttle) => {
      if (performance.now() < this.dueAt || !isPossible()) return;
      this.dueAt = Infinity;
      try {
        await throttle.chargeAsync(work);
        this.hasSucceeded = true;
      } catch (error) {
        this.request();
        throw explained(error);
      }
    });
  }

  request(withinMs = 0): void {
    this.dueAt = Math.min(this.dueAt, performance.now() + withinMs);
  }

  start(): void {
    this.task.start(TICK_MS);
  }

  stop(): Promise<void> {
    return this.task.stop();
  }
}
