// Writes the manifest of a new generation.

import { createHash, randomBytes } from 'node:crypto';
import { needsRelay } from '../../compile/links.js';
import { assignListenAddresses } from '../../compile/listen-addresses.js';
import { splices } from '../../compile/services.js';
import type { KeptRecords } from '../../compile/servers.js';
import { assignSlots } from '../../compile/slots.js';
import type { Config } from '../../config/index.js';
import type { Balancer } from '../balancer.js';
import type { HostTopology } from '../host/inspect.js';
import { STATE_VERSION, type ConfigSource, type Manifest, type Restore } from '../manifest.js';
import { storeConfig } from '../stored-config.js';

/** All that a generation is loaded from. */
export interface InstallPlan {
  readonly manifest: Manifest;
  readonly config: Config;
  readonly topology: HostTopology;
  readonly keptRecords?: KeptRecords;
}

/** Next hops are left out: they change in place, with no new program. */
export function digestOf(topology: HostTopology): string {
  return createHash('sha256')
    .update(JSON.stringify({ ...topology, paths: undefined }))
    .digest('hex');
}

export function plan(
  config: Config,
  source: ConfigSource,
  topology: HostTopology,
  restore: Restore,
  previous?: Balancer,
): InstallPlan {
  const generation = (previous?.manifest.generation ?? 0) + 1;
  const { id, secret } = previous?.manifest ?? {
    id: randomBytes(8).toString('hex'),
    secret: randomBytes(32).toString('hex'),
  };
  const manifest = {
    stateVersion: STATE_VERSION,
    id,
    generation,
    secret,
    tableSize: config.tableSize,
    source,
    ...storeConfig(config),
    slots: assignSlots(config, previous?.services ?? [], generation),
    listenAddresses: assignListenAddresses(
      config.services,
      topology.localAddresses,
      previous?.manifest.listenAddresses,
    ),
    links: topology.links.map(({ slot, ifindex, native, implicit }) => ({
      slot,
      ifindex,
      mode: native ? ('native' as const) : ('generic' as const),
      implicit,
    })),
    localAddresses: topology.localAddresses,
    hostDigest: digestOf(topology),
    relays: needsRelay(topology.links),
    hasSpliced: previous?.manifest.hasSpliced || config.services.some(splices),
    restore,
  };
  return { manifest, config, topology };
}
