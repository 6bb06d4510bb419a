// `drain` and `undrain`, and the end of health verdicts that no agent is left to revise.

import { acceptingServers } from '../compile/pools.js';
import type { PlacedService } from '../compile/slots.js';
import type { Server } from '../config/model.js';
import { updateRoutesAndWarn } from './announce.js';
import type { Balancer } from './balancer.js';
import { availabilityOf, refreshPools } from './pools.js';

/** Holding the lock. Returns warnings. Repeating it completes one that was killed midway. */
export function setDrained(balancer: Balancer, servers: ReadonlySet<Server>, drained: boolean): string[] {
  const touched = new Set<PlacedService>();
  const warnings: string[] = [];
  for (const placed of balancer.services) {
    for (const { server, slot } of placed.servers.filter((each) => servers.has(each.server))) {
      const state = balancer.serverState(slot);
      state.set('drained', drained);
      touched.add(placed);
      if (drained) continue;

      const subject = `server ${server.name} of ${placed.service.name}`;
      if (!balancer.agentRuns) state.set('unhealthy', false);
      if (server.down) warnings.push(`${subject} is still "down" in the configuration`);
      else if (state.get('unhealthy')) warnings.push(`${subject} still fails its health checks`);
    }
  }
  refreshPools(balancer, (placed) => touched.has(placed));

  for (const placed of touched) {
    if (acceptingServers(placed, (server) => availabilityOf(balancer, server)).length === 0)
      warnings.push(`no server of ${placed.service.name} takes new connections now`);
  }
  if (balancer.isTorn)
    warnings.push('a reload was cut short, and some interfaces ignore this until the next');
  return [...warnings, ...updateRoutesAndWarn(balancer)];
}

/**
 * Holding the lock. An agent's last verdicts outlast it, as a restart should not send clients to a dead
 * server. But nothing would ever lift them where checks are off, or if the operator goes on without an agent.
 * Returns warnings.
 */
export function forgetStaleHealth(balancer: Balancer, abandoned: boolean): string[] {
  const touched = new Set<PlacedService>();
  for (const placed of balancer.services.filter(({ service }) => abandoned || !service.health)) {
    for (const { slot } of placed.servers.filter((each) => availabilityOf(balancer, each).unhealthy)) {
      balancer.serverState(slot).set('unhealthy', false);
      touched.add(placed);
    }
  }
  refreshPools(balancer, (placed) => touched.has(placed));
  return [...touched]
    .filter(({ service }) => service.health)
    .map(
      ({ service }) =>
        `no agent checks the servers of ${service.name}, so those that failed are in use again`,
    );
}
