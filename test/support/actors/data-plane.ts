// The program that simulated clients and servers meet: today's, or the last release's if QUICLB_TEST_RELEASE names it.
import type { Balancer } from '../../../src/balancer/balancer.js';
import * as pools from '../../../src/balancer/install/pools.js';
import * as flows from '../../../src/balancer/observe/connections.js';
import * as counters from '../../../src/balancer/observe/counters.js';
import * as loader from '../../../testbed/kernel-balancer.js';
import { releaseRoot } from '../../../testbed/release.js';
import { judge } from '../verdicts.js';

const commit = process.env.QUICLB_TEST_RELEASE;

async function underTest<Module>(today: Module, pathInRelease: string): Promise<Module> {
  return commit ? import(`${releaseRoot(commit)}/${pathInRelease}`) : today;
}

export const { KernelBalancer } = await underTest(loader, 'testbed/kernel-balancer.ts');
export const { refreshPools } = await underTest(pools, 'src/balancer/install/pools.ts');
export const { serviceCounts } = await underTest(counters, 'src/balancer/observe/counters.ts');
export const { connections } = await underTest(flows, 'src/balancer/observe/connections.ts');

export function setFailed(balancer: Balancer, slot: number, hasFailed: boolean): void {
  if (commit) balancer.serverState(slot).set('unhealthy', hasFailed);
  else judge(balancer, slot, hasFailed ? 'no_answer' : undefined);
}
