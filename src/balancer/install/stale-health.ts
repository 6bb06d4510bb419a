// Squares the health verdicts with a new configuration, and with the lack of an agent.

import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import { checksOf } from '../../config/service/checks.js';
import { counted } from '../../config/values/text.js';
import type { Balancer } from '../balancer.js';
import { resultsOf } from '../probe/availability.js';
import { isFailure, type Finding } from '../probe/findings.js';
import { placeOf, PLACES, recordedFinding, recordFinding } from '../probe/verdicts.js';
import { refreshPools } from './pools.js';

/** Nothing would ever lift the verdict of a check that is no longer made, or what the last heartbeat of `join` found. */
export function forgetStaleHealth(balancer: Balancer): void {
  const touched = new Set<SlottedService>();
  for (const slotted of balancer.services) {
    for (const { server, slot } of slotted.servers) {
      const [state, made] = [balancer.serverState(slot), checksOf(slotted.service, server).map(placeOf)];
      for (const place of PLACES.filter((each) => !made.includes(each) && recordedFinding(state, each))) {
        recordFinding(state, place, undefined);
        touched.add(slotted);
      }
      if (slotted.service.forward === 'join') continue;
      if (state.get('drains_itself')) touched.add(slotted);
      state.set('drains_itself', false);
      state.set('silence', 0);
    }
  }
  refreshPools(balancer, (slotted) => touched.has(slotted));
}

/**
 * For a change that is made with no agent. The last verdicts stand, so that no client is sent to a dead server. But a
 * new server would wait for its first verdict for ever, so it goes unchecked. Returns warnings.
 */
export function goOnWithoutAgent(balancer: Balancer): string[] {
  const judged = new Set<SlottedService>();
  const warnings: string[] = [];
  for (const slotted of balancer.services) {
    const findings = slotted.servers.map((each) =>
      resultsOf(balancer, slotted.service, each).map(({ finding }) => finding),
    );
    if (!findings.flat().some(Boolean)) continue;
    judged.add(slotted);
    for (const server of slotted.servers) leaveUnchecked(balancer, slotted, server, (finding) => !finding);
    const failed = findings.filter((ofServer) => ofServer.some(isFailure)).length;
    if (failed > 0) {
      warnings.push(
        `no agent checks the servers of ${slotted.service.name}, so the last verdict stands for ${counted(failed, 'unhealthy server')}. ` +
          'To put one back in use, run: quiclb-xdp undrain SERVER',
      );
    }
  }
  refreshPools(balancer, (slotted) => judged.has(slotted));
  return warnings;
}

/** The caller refreshes the service's pools. */
export function leaveUnchecked(
  balancer: Balancer,
  { service }: SlottedService,
  server: SlottedServer,
  which: (finding: Finding | undefined) => boolean,
): void {
  for (const result of resultsOf(balancer, service, server)) {
    if (which(result.finding))
      recordFinding(balancer.serverState(server.slot), placeOf(result), { reason: 'no_agent' });
  }
}
