// Writes the manifest of a new generation.

import { createHash, randomBytes } from 'node:crypto';
import { needsRelay } from '../compile/links.js';
import { assignSlots } from '../compile/slots.js';
import { toConfJson, type Config } from '../config/index.js';
import type { Balancer } from './balancer.js';
import type { Blueprint } from './load.js';
import { STATE_VERSION, type ConfigSource, type Restore } from './manifest.js';

/** Next hops are left out: they change in place, with no new program. */
export function digestOf(topology: Blueprint['topology']): string {
  return createHash('sha256')
    .update(JSON.stringify({ ...topology, paths: undefined }))
    .digest('hex');
}

export function plan(
  config: Config,
  source: ConfigSource,
  topology: Blueprint['topology'],
  restore: Restore,
  previous?: Balancer,
): Blueprint {
  const generation = (previous?.manifest.generation ?? 0) + 1;
  const { id, secret, tableSize } = previous?.manifest ?? {
    id: randomBytes(8).toString('hex'),
    secret: randomBytes(32).toString('hex'),
    tableSize: config.tableSize,
  };
  const manifest = {
    stateVersion: STATE_VERSION,
    id,
    generation,
    secret,
    tableSize,
    source,
    // Defaults are spelt out, so that a release with other defaults still reads what is running.
    config: toConfJson(config, { explicit: true }),
    slots: assignSlots(config, previous?.services ?? [], generation),
    links: topology.links.map(({ slot, ifindex, native, implicit }) => ({
      slot,
      ifindex,
      mode: native ? ('native' as const) : ('generic' as const),
      implicit,
    })),
    localAddresses: topology.localAddresses,
    hostDigest: digestOf(topology),
    relays: needsRelay(topology.links),
    restore,
  };
  return { manifest, config, topology };
}
