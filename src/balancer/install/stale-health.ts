// Ends the health verdicts that no agent is left to revise.

import type { SlottedService } from '../../compile/slots.js';
import type { Balancer } from '../balancer.js';
import { recordFinding } from '../probe/verdicts.js';
import { availabilityOf, refreshPools } from './pools.js';

/**
 * An agent's last verdicts outlast it, as a restart should not send clients to a dead
 * server. But nothing would ever lift them where checks are off, or if the operator goes on without an agent.
 * Returns warnings.
 */
export function forgetStaleHealth(balancer: Balancer, abandoned: boolean): string[] {
  const touched = new Set<SlottedService>();
  for (const slotted of balancer.services.filter(({ service }) => abandoned || !service.health)) {
    for (const each of slotted.servers) {
      if (availabilityOf(balancer, each).unhealthy) touched.add(slotted);
      recordFinding(balancer.serverState(each.slot), undefined);
    }
  }
  refreshPools(balancer, (slotted) => touched.has(slotted));
  return [...touched]
    .filter(({ service }) => service.health)
    .map(
      ({ service }) =>
        `no agent checks the servers of ${service.name}, so those that failed are in use again`,
    );
}
