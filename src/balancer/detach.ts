// `detach`: removes everything that `attach` added.

import { setTimeout as sleep } from 'node:timers/promises';
import { detachXdp } from '../kernel/attach.js';
import { BpfMap } from '../kernel/bpf-map.js';
import { hasCode } from '../kernel/libc.js';
import { changeBalancerOn } from './change.js';
import { NOTHING_TO_RESTORE, undoHostSettings } from './host-settings.js';
import { ifindexesOf } from './swap.js';

const RELEASE_PATIENCE_MS = 3000;
const POLL_MS = 20;

/** Detaches the balancer on an interface from all of its interfaces, and returns their names. */
export async function detach(name: string): Promise<string[]> {
  const { names, mapId } = await changeBalancerOn(name, (balancer) => {
    // The programs go last: they hold the record of everything else.
    undoHostSettings(ifindexesOf(balancer.links), balancer.manifest.restore, NOTHING_TO_RESTORE);
    for (const { ifindex, mode, program } of balancer.links.toSorted(
      (a, b) => Number(b.implicit) - Number(a.implicit),
    )) {
      detachXdp(ifindex, mode, program);
    }
    return { names: balancer.links.map((link) => link.name), mapId: balancer.map('runtime').id };
  });

  // The kernel frees the maps once the agent has noticed and let go of them.
  const deadline = performance.now() + RELEASE_PATIENCE_MS;
  while (mapExists(mapId) && performance.now() < deadline) await sleep(POLL_MS);
  return names;
}

function mapExists(id: number): boolean {
  try {
    BpfMap.open(id).close();
    return true;
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return false;
    throw error;
  }
}
