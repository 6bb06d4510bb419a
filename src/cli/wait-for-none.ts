// Counts a drained server's connections until there are none, and says how it goes.

import { setTimeout as sleep } from 'node:timers/promises';
import { Throttle } from '../balancer/throttle.js';
import { formatDuration } from '../config/values/readers.js';
import { counted, printable } from '../config/values/text.js';
import { OperatorError } from '../errors.js';

const POLL_MS = 500;
const REPORT_MS = 10_000;
/** Counting a large table takes at most this share of a core. */
const MAX_DUTY = 0.1;

export interface Countdown {
  /** Begins a sentence. */
  readonly subject: string;
  readonly timeoutMs: number;
  /** For when the time is up. */
  readonly remedy: string;
  /** A text says why the number is not known now. */
  count(waitedMs: number): Promise<number | string>;
}

export async function waitForNone({ subject, timeoutMs, remedy, count }: Countdown): Promise<void> {
  const began = performance.now();
  const deadline = began + timeoutMs;
  const throttle = new Throttle({ maxDuty: MAX_DUTY });
  for (let reportAt = 0; ;) {
    const open = await throttle.chargeAsync(() => count(performance.now() - began));
    const now = performance.now();
    if (open === 0) return console.log(printable(`${subject} has no connections`));
    const left = typeof open === 'string' ? open : `${subject} still has ${counted(open, 'connection')}`;
    if (now >= deadline) throw new OperatorError(`after ${formatDuration(timeoutMs)}, ${left}`, remedy);
    if (now >= reportAt) {
      console.error(printable(left));
      reportAt = now + REPORT_MS;
    }
    await sleep(Math.min(deadline - now, Math.max(POLL_MS, throttle.restMs)));
  }
}
