// An agent that systemd runs outlasts one started by hand, which ends with its terminal.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Balancer } from '../balancer/balancer.js';
import { latestGeneration } from '../balancer/commands/change.js';

const POLL_MS = 200;

/** Returns the balancer once it has no agent, for the caller to close. Undefined after `detach`, or on `stop`. */
export async function awaitVacancy(id: string, stop: AbortSignal): Promise<Balancer | undefined> {
  while (!stop.aborted) {
    const balancer = await latestGeneration(id);
    if (!balancer?.agentRuns) return balancer;
    while (!stop.aborted && balancer.agentRuns && balancer.isCurrent()) await sleep(POLL_MS);
    balancer.close();
  }
  return undefined;
}
