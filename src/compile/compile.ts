// From a configuration to the program's constants and map contents. Pure and deterministic.

import { hkdfSync } from 'node:crypto';
import { DEFAULTS } from '../config/defaults.js';
import { isProbed, searchBudget, type Prefix } from '../config/model.js';
import { datagramHeader } from '../config/service/proxy.js';
import { compileAccess } from './access.js';
import { compileCids } from './cid/tables.js';
import type { MapContents } from './contents.js';
import { compileHeirs } from './heirs.js';
import { compileJoin } from './join.js';
import { linkTable, needsRelay, relayMark } from './links.js';
import { compileListenAddresses } from './listen-addresses.js';
import { compileListeners } from './listeners.js';
import { compileNatSources } from './nat-sources.js';
import { compilePortBlocks } from './port-blocks.js';
import { portFilter } from './port-filter.js';
import { compilePortGroups } from './port-groups.js';
import { compileServers, type FeatureBit, type KeptRecords } from './servers.js';
import { compileServices, isStateless, tcpIdleMs, ticksOf } from './services.js';
import type { SlottedService } from './slots.js';
import { compileStatelessRoutes } from './stateless.js';
import {
  flowSets,
  HANDSHAKE_SECONDS,
  portRows,
  SEARCH_RECORD_SECONDS,
  tableSizes,
  type TableSizes,
} from './tables.js';
import type { Topology } from './topology.js';

export interface Compilation {
  readonly services: readonly SlottedService[];
  readonly topology: Topology;
  readonly tableSize: number;
  /** See listen-addresses.ts. */
  readonly listenAddresses: readonly string[];
  readonly natSources?: readonly Prefix[];
  /** Keys the hash of the state tables. */
  readonly secret: Buffer;
  readonly featureBit: FeatureBit;
  readonly keptRecords?: KeptRecords;
  /** See Manifest. */
  readonly hasSpliced?: boolean;
}

export interface Compiled {
  /** Names from `enum feature`, in lower case. The verifier removes the code of all others. */
  readonly features: ReadonlySet<string>;
  readonly tables: TableSizes;
  /** `struct settings`, but for what linkSettings() adds. */
  readonly settings: object;
  readonly constants: Readonly<Record<string, object | number>>;
  /** The words of the map `recent_flows`. */
  readonly filterWords: number;
  /** `struct bank`, but for its `*_start` fields. Unlike the above, it can change without a new program. */
  readonly bank: object;
  /** The banked maps, but for what also depends on health and drains: see pools.ts. */
  readonly maps: Readonly<Record<string, MapContents>>;
}

const HASH_KEY_OCTETS = 9 * 8;
const COOKIE_KEY_OCTETS = 16;
const FLOWS_PER_FILTER_WORD = 8;
// A flow on the fast path renews the rest of its state once an epoch, and several times within its idle timeout.
const LONGEST_EPOCH_MS = 17_000;
const EPOCHS_PER_TIMEOUT = 8; // as in bpf/balancer/flow/cache.h

export function compile(compilation: Compilation): Compiled {
  const { services, topology, tableSize, listenAddresses, natSources = [], secret, featureBit } = compilation;
  const features = featuresOf(services, topology);
  if (compilation.hasSpliced && features.has('tcp')) features.add('splice');
  const listeners = compileListeners(services, topology.localAddresses, listenAddresses);
  const cids = compileCids(services);
  const access = compileAccess(services);
  const stateless = compileStatelessRoutes(services, listeners);
  const join = compileJoin(services);
  const heirs = compileHeirs(services);
  const natPorts = compilePortBlocks(topology.natPorts);
  const sources = compileNatSources(natSources);
  const tables = tableSizes(tableSize, features);
  const filterWords =
    features.has('stateless') || features.has('join') ? tableSize / FLOWS_PER_FILTER_WORD : 1;
  const ticks = (ms: number): number => ticksOf(ms, topology.ticksPerSecond);
  const timeouts =
    services.length > 0 ? services.map(({ service }) => service.idleTimeoutMs) : [DEFAULTS.idleTimeoutMs];
  const epochMs = Math.min(LONGEST_EPOCH_MS, Math.min(...timeouts) / EPOCHS_PER_TIMEOUT);
  const shape = (sets: number, ms: number, first_set = 0): object => ({
    first_set,
    sets,
    lifetime: ticks(ms),
  });
  const quicSets = flowSets(tableSize);
  const { replying, ...ports } = portFilter(services);
  return {
    features,
    tables,
    filterWords,
    settings: {
      features: [...features].reduce((bits, name) => bits | featureBit(name), 0),
      ticks_per_second: topology.ticksPerSecond,
      weakly_ordered: topology.weaklyOrdered,
      epoch_shift: Math.floor(Math.log2(ticks(epochMs))),
      // In the order of `enum table`.
      tables: [
        shape(quicSets, Math.max(...timeouts)),
        shape(tables.flow_tags - quicSets, tcpIdleMs(services), quicSets),
        shape(tables.learned_cids, Math.max(...timeouts)),
        shape(tables.handshakes, 1000 * HANDSHAKE_SECONDS),
        shape(tables.admissions, 1000 * HANDSHAKE_SECONDS),
        shape(tables.searches, 1000 * SEARCH_RECORD_SECONDS),
      ],
      port_rows: portRows(tables),
      flow_id_mask: 2 ** Math.ceil(Math.log2(tables.flows + 2)) - 1,
      recent_flow_mask: filterWords - 1,
      exception_rows: tables.exceptions,
      nat_sources: sources.pools,
      listener_mask: listeners.mask,
      listener_seed: listeners.seed,
      hash_key: Buffer.from(hkdfSync('sha256', secret, '', 'state tables', HASH_KEY_OCTETS)),
      cookie_key: Buffer.from(hkdfSync('sha256', secret, '', 'SYN cookies', COOKIE_KEY_OCTETS)),
      links: linkTable(topology.links),
    },
    constants: {
      ...cids.constants,
      ports,
      relay_mark: relayMark(secret),
    },
    bank: {
      stateless: stateless.settings,
      replying,
      port_pools: natPorts.pools,
      heir_seed: heirs.seed,
      heir_mask: heirs.mask,
    },
    maps: {
      listeners,
      listen_slots: compileListenAddresses(listenAddresses),
      heirs,
      port_blocks: natPorts.map,
      services: compileServices(services, cids, access, join, topology),
      servers: compileServers(services, topology.paths, featureBit, compilation.keptRecords),
      rankings: join.rankings,
      nat_sources: sources.map,
      access_nodes: access.map,
      port_groups: compilePortGroups(services.flatMap(({ service }) => service.listen)),
      direct_routes: stateless.map,
      ...cids.maps,
    },
  };
}

function featuresOf(services: readonly SlottedService[], { links }: Topology): Set<string> {
  const features = new Set<string>();
  for (const { service } of services) {
    features.add(service.forward);
    if (service.protocols.includes('tcp')) features.add('tcp');
    if (service.protocols.includes('udp')) features.add('udp');
    if (datagramHeader(service)) features.add('proxy');
    if (service.learnCids && service.forward !== 'join') features.add('learn');
    if (searchBudget(service) > 0) features.add('search');
    if (isStateless(service)) features.add('stateless');
    if (service.retry) features.add('retry');
    if (service.routing) features.add('names');
    if (service.access) features.add('access');
    if (service.limit) features.add('limit');
    if (service.listen.some(({ lastPort }) => lastPort)) features.add('port_ranges');
    if (service.replyTo !== 'sender') features.add('reply_routes');
    if (isProbed(service)) features.add('probes');
  }
  if (links.some(({ vlans }) => vlans.length > 0)) features.add('vlan');
  if (needsRelay(links)) features.add('relay');
  return features;
}
