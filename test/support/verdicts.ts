// Gives a server the verdicts that an agent would. The caller refreshes the pools.
import type { Balancer } from '../../src/balancer/balancer.js';
import type { Reason } from '../../src/balancer/probe/findings.js';
import { PLACES, recordFinding } from '../../src/balancer/probe/verdicts.js';

/** For every check. Without a reason, the server has no verdict. */
export function judge(balancer: Balancer, slot: number, reason?: Reason): void {
  for (const place of PLACES) recordFinding(balancer.serverState(slot), place, reason && { reason });
}
