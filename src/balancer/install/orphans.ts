// Resets the TCP connections that a reload has ended. A client that only awaits an answer sends nothing that could
// draw a reset, and would wait for ever.

import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { SlottedService } from '../../compile/slots.js';
import { allows } from '../../config/values/access-verdict.js';
import type { Balancer } from '../balancer.js';
import { Forecast } from '../observe/ending.js';
import { liveFlows, type LiveFlow } from '../observe/flows.js';
import { reset } from '../packets.js';
import { openConnections, ToClients, type OpenConnection } from '../to-clients.js';

/** At most 20,000 a second, so that the card's queue and the servers that the clients turn to can keep up. */
const [RESETS_PER_BURST, BURST_GAP_MS] = [200, 10];

/** Just after the swap, while `previous` is open. */
export function findOrphans(previous: Balancer, next: Balancer): OpenConnection[] {
  const suspects = previous.isUpgraded ? suspectsOf(previous, next) : undefined;
  if (!suspects?.size) return [];
  // It takes long to make for a large configuration, and a server that is removed mostly has no flows left.
  let made: Forecast | undefined;
  const forecast = (): Forecast => (made ??= new Forecast(previous, next.config));
  function* ended(): Generator<LiveFlow> {
    for (const live of liveFlows(previous, ({ id }) => suspects?.has(id) === true, { onlyTcp: true }))
      if (forecast().causeOfEnd(live)) yield live;
  }
  return [...openConnections(previous, ended())].filter(({ owner, client, service }) => {
    const successor = forecast().serviceAt(service)?.service;
    // An address that is given up may have moved to another balancer, and only `nat` cannot survive that.
    if (!successor) return owner.slotted.service.forward === 'nat';
    return !successor.access || allows(successor.access, client.address);
  });
}

/** The ids of the servers whose TCP connections may have ended. Most reloads have none, and need not read the table. */
function suspectsOf(previous: Balancer, next: Balancer): Set<number> {
  const wayTo = (
    { service: { listen, protocols, forward } }: SlottedService,
    { config }: Balancer,
  ): unknown => [listen, protocols, forward, config.natSources];
  const bySlot = new Map(next.services.map((slotted) => [slotted.slot, slotted]));
  return new Set(
    previous.services
      .filter(({ service }) => service.protocols.includes('tcp'))
      .flatMap((before) => {
        const after = bySlot.get(before.slot);
        if (after?.service === before.service && previous.config.natSources === next.config.natSources)
          return [];
        const isSameWay = after && isDeepStrictEqual(wayTo(before, previous), wayTo(after, next));
        const kept = new Set(isSameWay ? after.servers.map(({ id }) => id) : []);
        return before.servers.map(({ id }) => id).filter((id) => !kept.has(id));
      }),
  );
}

/** Not holding the lock. */
export async function resetOrphans(balancer: Balancer, orphans: readonly OpenConnection[]): Promise<void> {
  if (orphans.length === 0) return;
  const toClients = new ToClients(balancer);
  try {
    for (const [index, orphan] of orphans.entries()) {
      if (index > 0 && index % RESETS_PER_BURST === 0) await sleep(BURST_GAP_MS);
      toClients.send(orphan, reset(orphan, orphan.serverNext, orphan.clientNext));
    }
  } finally {
    toClients.close();
  }
}
