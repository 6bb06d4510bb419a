// What `attach` and `reload` wait for before they take the lock, and after they have let go of it.

import type { Config } from '../../config/index.js';
import { withLock } from '../../kernel/lock.js';
import type { Balancer } from '../balancer.js';
import { askAhead, discover, type Answers } from '../discovery/discover.js';
import { updateRoutesAndWarn } from '../host/announce.js';
import type { CarrierWatch } from '../host/carrier.js';
import { tryNatSources } from '../host/nat-source-checks.js';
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

/** Waits for the links that a swap has reset, and then announces the routes. Returns warnings. */
export async function awaitLinks(balancer: Balancer, resetLinks?: CarrierWatch): Promise<string[]> {
  if (!resetLinks) return [];
  try {
    const warnings = await resetLinks.regained();
    return [
      ...warnings,
      ...(await withLock(() => (balancer.isCurrent() ? updateRoutesAndWarn(balancer) : []))),
    ];
  } catch (error) {
    throw failureAfterSwap(balancer, error);
  }
}
