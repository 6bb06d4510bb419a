// Readies a generation by the least means that will do. Packets see nothing of it yet.

import type { Balancer } from '../balancer.js';
import { encodeManifest } from '../manifest.js';
import { build, type Build } from './build.js';
import { bankHolds, fillBank, retireSpareBank } from './fill-bank.js';
import { loadBalancer, type Loaded } from './load.js';
import type { InstallPlan } from './plan.js';
import { fitsMaps } from './state.js';

/** What it takes to put a generation in force: nothing, a switch of banks, or new programs. */
export type Effect = 'none' | 'bank' | 'program';

export interface Prepared extends Loaded {
  readonly effect: Effect;
}

/** The caller closes the balancer and the migration. `beforeLoad` is called if it comes to new programs. */
export function prepare(plan: InstallPlan, previous?: Balancer, beforeLoad?: () => void): Prepared {
  const built = build(plan);
  if (!previous || !canKeepPrograms(previous, built)) {
    beforeLoad?.();
    return { ...loadBalancer(built, previous), effect: 'program' };
  }

  // A reload that was killed may have left it in use, or half filled.
  retireSpareBank(previous);
  if (changesNothing(previous, built))
    return { balancer: previous.withManifest(previous.manifest, plan.config), effect: 'none' };

  const balancer = previous.withManifest(plan.manifest, plan.config);
  try {
    fillBank(balancer, built, previous);
    return { balancer, effect: 'bank' };
  } catch (error) {
    balancer.close();
    throw error;
  }
}

function canKeepPrograms(running: Balancer, built: Build): boolean {
  const { links } = built.topology;
  return (
    running.isUpgraded &&
    running.bank.programDigest.equals(built.programDigest) &&
    !running.hasMixedGenerations &&
    running.links.length === links.length &&
    running.links.every(({ ifindex, implicit }) =>
      links.some((link) => link.ifindex === ifindex && link.implicit === implicit),
    ) &&
    fitsMaps(running, built)
  );
}

function changesNothing(running: Balancer, built: Build): boolean {
  const renumbered = encodeManifest({ ...running.manifest, generation: built.manifest.generation });
  return renumbered.equals(built.manifestText) && bankHolds(running, built);
}
