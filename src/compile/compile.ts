// From a configuration to the program's constants and map contents. Pure and deterministic.

import { hkdfSync } from 'node:crypto';
import { compileCids } from './cid/tables.js';
import type { MapContents } from './contents.js';
import { linkTable, needsRelay, relayMark } from './links.js';
import { compileListeners } from './listeners.js';
import { portFilter } from './port-filter.js';
import { compileServers, type FeatureBit } from './servers.js';
import { compileServices, renewalMs } from './services.js';
import type { PlacedService } from './slots.js';
import type { Topology } from './topology.js';

export interface Compilation {
  readonly services: readonly PlacedService[];
  readonly topology: Topology;
  readonly tableSize: number;
  /** Keys the hash of the state tables. */
  readonly secret: Buffer;
  readonly featureBit: FeatureBit;
}

export interface Compiled {
  /** Names from `enum feature`, in lower case. The verifier removes the code of all others. */
  readonly features: ReadonlySet<string>;
  /** `struct settings`, but for what linkSettings() adds. */
  readonly settings: object;
  readonly constants: Readonly<Record<string, object | number>>;
  /** All but the Maglev tables, which also depend on health and drains: see pools.ts. */
  readonly maps: Readonly<Record<string, MapContents>>;
}

const HASH_KEY_OCTETS = 9 * 8;
// Eight ways to a set, and half as many decisions as flows: a larger cache is a slower one.
const FLOWS_PER_SHORTCUT_SET = 16;

export function compile({ services, topology, tableSize, secret, featureBit }: Compilation): Compiled {
  const features = featuresOf(services, topology);
  const listeners = compileListeners(services, topology.localAddresses);
  const cids = compileCids(services);
  const { first, count, gapFirst, gapLength } = topology.natPorts;
  const shortcutSets = tableSize / FLOWS_PER_SHORTCUT_SET;
  const epochMs = services.reduce((ms, { service }) => Math.min(ms, renewalMs(service)), 1000);
  return {
    features,
    settings: {
      features: [...features].reduce((bits, name) => bits | featureBit(name), 0),
      shortcut_mask: shortcutSets - 1,
      epoch_shift: Math.floor(Math.log2((epochMs * topology.ticksPerSecond) / 1000)),
      ticks_per_second: topology.ticksPerSecond,
      table_mask: tableSize - 1,
      listener_mask: listeners.mask,
      listener_seed: listeners.seed,
      hash_key: Buffer.from(hkdfSync('sha256', secret, '', 'state tables', HASH_KEY_OCTETS)),
      nat_ports: { first, count, gap_first: gapFirst, gap_length: gapLength },
      links: linkTable(topology.links),
    },
    constants: { ...cids.constants, ports: portFilter(services), relay_mark: relayMark(secret) },
    maps: {
      listeners,
      services: compileServices(services, cids, topology.ticksPerSecond),
      servers: compileServers(services, topology.paths, featureBit),
      shortcuts: { struct: 'shortcut_set', size: shortcutSets, entries: new Map() },
      ...cids.maps,
    },
  };
}

function featuresOf(services: readonly PlacedService[], { links }: Topology): Set<string> {
  const features = new Set<string>();
  for (const { service } of services) {
    features.add(service.forward);
    if (service.proxyProtocol) features.add('proxy');
    if (service.learnCids) features.add('learn');
    if (service.retry) features.add('retry');
    if (service.health) features.add('probes');
  }
  if (links.some(({ vlans }) => vlans.length > 0)) features.add('vlan');
  if (needsRelay(links)) features.add('relay');
  return features;
}
