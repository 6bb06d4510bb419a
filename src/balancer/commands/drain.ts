// `drain` and `undrain`.

import { acceptingIn, poolName, poolsOf } from '../../compile/pools.js';
import type { SlottedService } from '../../compile/slots.js';
import type { Server } from '../../config/model.js';
import { updateRoutesAndWarn } from '../host/announce.js';
import type { Balancer } from '../balancer.js';
import { refreshPools } from '../install/pools.js';
import { leaveUnchecked } from '../install/stale-health.js';
import { availabilityIn, isDrained, resultsOf } from '../probe/availability.js';
import { isFailure } from '../probe/findings.js';

/** Holding the lock. Returns warnings. Repeating it completes one that was killed midway. */
export function setDrained(balancer: Balancer, servers: ReadonlySet<Server>, drained: boolean): string[] {
  const touched = new Set<SlottedService>();
  const warnings: string[] = [];
  for (const slotted of balancer.services) {
    for (const each of slotted.servers.filter(({ server }) => servers.has(server))) {
      const { server, slot } = each;
      balancer.serverState(slot).set('drained', drained);
      touched.add(slotted);
      if (drained) continue;

      const subject = `server ${server.name} of ${slotted.service.name}`;
      if (!balancer.agentRuns) leaveUnchecked(balancer, slotted, each, isFailure);
      if (server.leaving) warnings.push(`${subject} has left DNS, and so takes no new connections`);
      else if (server.down) warnings.push(`${subject} is still "down" in the configuration`);
      else if (isDrained(balancer, each))
        warnings.push(`${subject} has drained itself. End that on it with: quiclb-xdp join --undrain`);
      else if (resultsOf(balancer, slotted.service, each).some(({ finding }) => isFailure(finding)))
        warnings.push(`${subject} still fails its health checks`);
    }
  }
  refreshPools(balancer, (slotted) => touched.has(slotted));

  for (const slotted of touched) {
    for (const pool of poolsOf(slotted).filter(({ servers }) => servers.length > 0)) {
      if (acceptingIn(pool, availabilityIn(balancer, slotted)).length === 0)
        warnings.push(`no server of ${poolName(pool, slotted.service)} takes new connections now`);
    }
  }
  if (balancer.hasMixedGenerations)
    warnings.push('a reload was cut short, and some interfaces ignore this until the next');
  return [...new Set(warnings), ...updateRoutesAndWarn(balancer)];
}
