import { searchedServer } from '../../src/balancer/search-state.js';
import type { Lab } from '../../testbed/lab.js';
import { inspectBalancer } from '../support/inspect.js';

/** How many packets each server of the first service has been offered. */
export function offersIn({ balancer: host }: Lab): number[] {
  return inspectBalancer(host, (balancer) =>
    balancer.services[0].servers.map(({ slot }) => searchedServer(balancer, slot).get('offers')),
  );
}
