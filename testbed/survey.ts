import { balancerOn } from '../src/balancer/find.js';
import { resetsCode, searchedServer, searchedService } from '../src/balancer/search-state.js';
import type { Lab } from './lab.js';
import { until } from './process.js';

/**
 * Waits until the agent knows that the first service speaks QUIC, and of each server whether it resets.
 * With `isMeasured` it has also read the length of the CIDs from the resets, which not every stack lets it.
 */
export async function surveyed(lab: Lab, isMeasured = false): Promise<void> {
  const balancer = lab.balancer.enter(() => balancerOn('eth0'));
  const [{ slot, servers }] = balancer.services;
  const isKnown = (server: { slot: number }): boolean => {
    const state = searchedServer(balancer, server.slot);
    if (isMeasured && state.get('resets') === resetsCode('seen')) return state.get('token_octets') > 0;
    return state.get('resets') !== resetsCode('unknown');
  };
  try {
    await until(
      'the agent to survey the servers',
      () => searchedService(balancer, slot).get('speaks_quic') && servers.every(isKnown),
    );
  } finally {
    balancer.close();
  }
}
