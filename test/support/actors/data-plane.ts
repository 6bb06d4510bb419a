// The program that simulated clients and servers meet: today's, or the last release's if QUICLB_TEST_RELEASE names it.
import * as pools from '../../../src/balancer/install/pools.js';
import * as flows from '../../../src/balancer/observe/connections.js';
import * as counters from '../../../src/balancer/observe/counters.js';
import * as loader from '../../../testbed/kernel-balancer.js';
import { releaseRoot } from '../../../testbed/release.js';

const commit = process.env.QUICLB_TEST_RELEASE;

async function underTest<Module>(today: Module, pathInRelease: string): Promise<Module> {
  return commit ? import(`${releaseRoot(commit)}/${pathInRelease}`) : today;
}

export const { KernelBalancer } = await underTest(loader, 'testbed/kernel-balancer.ts');
export const { refreshPools } = await underTest(pools, 'src/balancer/install/pools.ts');
export const { serviceCounts } = await underTest(counters, 'src/balancer/observe/counters.ts');
export const { connections } = await underTest(flows, 'src/balancer/observe/connections.ts');
