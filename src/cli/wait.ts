// The options with which `drain` and `join --drain` wait for a server's connections to end.

import { UsageError } from '../errors.js';
import { textOption } from './shared.js';

export interface WaitArguments {
  wait?: boolean;
  timeout?: string;
  idle?: string;
}

export interface Wait {
  readonly timeoutMs: number;
  /** Absent: each connection's own timeout applies. */
  readonly idleMs?: number;
}

const DEFAULT_TIMEOUT = '15m';
const LONGEST_MS = 7 * 86_400_000;

export const waitOptions = {
  wait: { type: 'boolean', describe: 'Return only when it has no connections' },
  timeout: {
    ...textOption,
    describe: 'With --wait: fail after this long',
    defaultDescription: DEFAULT_TIMEOUT,
  },
  idle: {
    ...textOption,
    describe: 'With --wait: a connection has ended after this much silence. On a balancer, give 20s or more',
    defaultDescription: 'its "idle_timeout"',
  },
} as const;

/** Undefined without --wait. */
export async function readWait({ wait, timeout, idle }: WaitArguments): Promise<Wait | undefined> {
  if (!wait && (timeout ?? idle) !== undefined)
    throw new UsageError('--timeout and --idle apply only to --wait', 'Add --wait, or leave them out.');
  if (!wait) return undefined;
  const { readOne } = await import('./option-values.js');
  const { readDuration } = await import('../config/values/readers.js');
  return {
    timeoutMs: readOne('--timeout', timeout ?? DEFAULT_TIMEOUT, (text) => readDuration(text, 0, LONGEST_MS)),
    idleMs:
      idle === undefined
        ? undefined
        : readOne('--idle', idle, (text) => readDuration(text, 1000, LONGEST_MS)),
  };
}
