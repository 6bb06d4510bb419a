// What `attach` and `reload` wait for before they take the lock, and after they have let go of it.

import type { Config } from '../../config/index.js';
import { withLock } from '../../kernel/lock.js';
import type { Balancer } from '../balancer.js';
import { askAhead, discover, type Answers } from '../discovery/discover.js';
import { updateRoutesAndWarn } from '../host/announce.js';
import { tryNatSources } from '../host/nat-source-checks.js';
import type { CarrierWatch } from '../host/carrier.js';
import type { OpenConnection } from '../to-clients.js';
import { resetOrphans } from './orphans.js';
import { failureAfterSwap } from './swap.js';

export interface Inquiry {
  readonly answers: Answers;
  readonly warnings: readonly string[];
}

/** Asks DNS for the servers, and the servers for their replies. */
export async function inquire(
  read: Config,
  previous: Balancer | undefined,
  unattended: boolean,
): Promise<Inquiry> {
  const answers = await askAhead(read, previous, unattended);
  return { answers, warnings: await tryNatSources(discover(read, answers, previous, unattended)) };
}

/** What is left to do after a swap. */
export interface Unconcluded {
  readonly balancer: Balancer;
  /** If the swap has cost a link its carrier. */
  readonly resetLinks?: CarrierWatch;
  /** It starts cold, and its agent announces it once the servers have been probed. */
  readonly leavesRoutesToAgent?: boolean;
  /** The TCP connections that it has ended. */
  readonly orphans: readonly OpenConnection[];
}

/** Waits for the links that a swap has reset, announces the routes, and tells the clients that it has cut off. Returns warnings. */
export async function conclude(unconcluded: Unconcluded): Promise<string[]> {
  const { balancer, resetLinks, leavesRoutesToAgent, orphans } = unconcluded;
  try {
    const warnings = (await resetLinks?.regained()) ?? [];
    const ofRoutes =
      resetLinks && !leavesRoutesToAgent
        ? await withLock(() => (balancer.isCurrent() ? updateRoutesAndWarn(balancer) : []))
        : [];
    await resetOrphans(balancer, orphans);
    return [...warnings, ...ofRoutes];
  } catch (error) {
    throw failureAfterSwap(balancer, error);
  }
}
