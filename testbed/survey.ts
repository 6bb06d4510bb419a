import { balancerOn } from '../src/balancer/find.js';
import { resetsCode, searchedServer, searchedService } from '../src/balancer/search-state.js';
import type { Lab } from './lab.js';
import { until } from './process.js';

/** Waits until the agent knows that the first service speaks QUIC, and of each server whether it resets. */
export async function surveyed(lab: Lab): Promise<void> {
  const balancer = lab.balancer.enter(() => balancerOn('eth0'));
  const [{ slot, servers }] = balancer.services;
  const isKnown = (server: { slot: number }): boolean =>
    searchedServer(balancer, server.slot).get('resets') !== resetsCode('unknown');
  try {
    await until(
      'the agent to survey the servers',
      () => searchedService(balancer, slot).get('speaks_quic') && servers.every(isKnown),
    );
  } finally {
    balancer.close();
  }
}
