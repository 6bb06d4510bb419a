// Tells the kernel, and the commands, that the agent is alive.

import type { LiveStruct } from '../../balancer/live-struct.js';
import { MAIN_THREAD_PATIENCE_MS } from '../watchdog.js';
import type { ThreadData } from './messages.js';

/** How long the kernel waits for a silent agent before it treats it as dead. */
export const HEARTBEAT_NS = 2_000_000_000n;

/** The main thread may be busy for longer than the others, so its pulse is dated ahead. It has the last place. */
export function pulseOfMainThread(pulses: BigInt64Array): void {
  const patience = BigInt(Math.round(MAIN_THREAD_PATIENCE_MS * 1e6));
  Atomics.store(pulses, pulses.length - 1, process.hrtime.bigint() + patience - HEARTBEAT_NS);
}

/** The slowest thread sets the deadline, since one that hangs would swallow the Initials of its queues. */
export function beat(runtime: LiveStruct, { index, agentId, pulses }: ThreadData): void {
  let oldest = process.hrtime.bigint();
  Atomics.store(pulses, index, oldest);
  for (let other = 0; other < pulses.length; other++) {
    const pulse = Atomics.load(pulses, other);
    if (pulse !== 0n && pulse < oldest) oldest = pulse;
  }
  if (runtime.getBig('agent_id') === agentId) runtime.set('agent_deadline', oldest + HEARTBEAT_NS);
}
