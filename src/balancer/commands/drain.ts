// `drain` and `undrain`.

import { acceptingIn, poolName, poolsOf } from '../../compile/pools.js';
import type { SlottedService } from '../../compile/slots.js';
import type { Server } from '../../config/model.js';
import { updateRoutesAndWarn } from '../host/announce.js';
import type { Balancer } from '../balancer.js';
import { availabilityOf, refreshPools } from '../install/pools.js';
import { recordFinding } from '../probe/verdicts.js';

/** Holding the lock. Returns warnings. Repeating it completes one that was killed midway. */
export function setDrained(balancer: Balancer, servers: ReadonlySet<Server>, drained: boolean): string[] {
  const touched = new Set<SlottedService>();
  const warnings: string[] = [];
  for (const slotted of balancer.services) {
    for (const { server, slot } of slotted.servers.filter((each) => servers.has(each.server))) {
      const state = balancer.serverState(slot);
      state.set('drained', drained);
      touched.add(slotted);
      if (drained) continue;

      const subject = `server ${server.name} of ${slotted.service.name}`;
      if (!balancer.agentRuns) recordFinding(state, undefined);
      if (server.leaving) warnings.push(`${subject} has left DNS, and so takes no new connections`);
      else if (server.down) warnings.push(`${subject} is still "down" in the configuration`);
      else if (state.get('unhealthy')) warnings.push(`${subject} still fails its health checks`);
    }
  }
  refreshPools(balancer, (slotted) => touched.has(slotted));

  for (const slotted of touched) {
    for (const pool of poolsOf(slotted).filter(({ servers }) => servers.length > 0)) {
      if (acceptingIn(pool, slotted.service, (server) => availabilityOf(balancer, server)).length === 0)
        warnings.push(`no server of ${poolName(pool, slotted.service)} takes new connections now`);
    }
  }
  if (balancer.hasMixedGenerations)
    warnings.push('a reload was cut short, and some interfaces ignore this until the next');
  return [...warnings, ...updateRoutesAndWarn(balancer)];
}
