import { resetsCode, searchedServer, searchedService } from '../../src/balancer/search-state.js';
import type { Lab } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { inspectBalancer } from '../support/inspect.js';

/** Waits until the agent knows that the first service speaks QUIC, and of each server whether it resets. */
export async function surveyed({ balancer: first }: Lab, host = first): Promise<void> {
  await until('the agent to survey the servers', () =>
    inspectBalancer(host, (balancer) => {
      const [{ slot, servers }] = balancer.services;
      const isKnown = (server) =>
        searchedServer(balancer, server.slot).get('resets') !== resetsCode('unknown');
      return searchedService(balancer, slot).get('speaks_quic') && servers.every(isKnown);
    }),
  );
}

/** How many packets each server of the first service has been offered. */
export function offersIn({ balancer: host }: Lab): number[] {
  return inspectBalancer(host, (balancer) =>
    balancer.services[0].servers.map(({ slot }) => searchedServer(balancer, slot).get('offers')),
  );
}
