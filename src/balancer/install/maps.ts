// Every map of the balancer's BPF object: how large it is, and what becomes of its contents when a new program
// replaces the running one. An object with a map that is missing here does not load.

import { isDeepStrictEqual } from 'node:util';
import { BUCKETS_PER_KEY } from '../../compile/cuckoo.js';
import { poolOffsets } from '../../compile/pools.js';
import { routeCounters } from '../../compile/routes.js';
import { isStateless } from '../../compile/services.js';
import type { SlottedService } from '../../compile/slots.js';
import { BUCKETS_PER_ROUTE, MOST_DIRECT_ROUTES } from '../../compile/stateless.js';
import type { TableSizes } from '../../compile/tables.js';
import { LIMITS } from '../../config/limits.js';
import { translates, type Service } from '../../config/model.js';
import { oncePer } from '../../config/values/once.js';
import type { Balancer } from '../balancer.js';
import { BANKS, BANKS_MAP } from '../bank.js';
import { MANIFEST_PAGE_SIZE } from '../manifest.js';
import type { Build } from './build.js';

/** In entries. A reload keeps the running program if its map has `needed`. A new map gets `roomy`. */
export interface Size {
  readonly needed: number;
  readonly roomy: number;
}

type Slots = (services: readonly SlottedService[]) => readonly { readonly slot: number }[];

export interface MapDescription {
  /** Absent if the object's own size holds. */
  readonly size?: (build: Build) => Size;
  /**
   * Further entries for servers that DNS or a cluster may yet name, so that those need no new program.
   * It is given the services that can gain servers, and there is at least one.
   */
  readonly roomToGrow?: (services: readonly Service[]) => number;
  /**
   * The first state version with today's layout. A new program shares the map of a program of that version or a
   * later one, if it is large enough. Absent if each program starts with a map of its own.
   */
  readonly sharedSince?: number;
  /** A further condition for sharing it. */
  readonly sharedIf?: (build: Build, previous: Balancer) => boolean;
  /** Packets file its entries by hash, so migrate/ imports them one by one where the map cannot be shared. */
  readonly imported?: boolean;
  /** It has an entry for each of these. It is copied where it has been outgrown, and a new tenant starts from zero. */
  readonly slots?: Slots;
}

const MORE_SERVERS = LIMITS.serversOfName;
const LEAST_BANK_OCTETS = 64 * 1024;
const LEAST_STATE_ENTRIES = 128;
const MAGLEV_ROW_LENGTH = 4;
/** Sixteen tables of the smallest size. */
const SPARE_MAGLEV_ROWS = 16 * 4096;
/** A pool's table grows sixteenfold at its 164th server, and there is room for that in this many pools. */
const MOST_GROWING_POOLS = 6;
const GROWN_POOL_ROWS = 65_536;
const SPARE_MANIFEST_PAGES = 16;
const MORE_MANIFEST_PAGES = 48;
const SPARE_ROUTE_COUNTS = 1024;
const TRACED_NAMES = 1024;
const MOST_PROBE_ANSWERS = 4096;
const ANSWERS_PER_PROBE = 2;

const exactly = (entries: number): Size => ({ needed: entries, roomy: entries });
const doubled = (needed: number, least: number): Size => ({ needed, roomy: Math.max(2 * needed, least) });
const withSpare = (needed: number, least: number): Size => ({
  needed,
  roomy: needed + Math.max(least, Math.ceil(needed / 4)),
});

/** A cuckoo table is a power of two, and its present keys may tip it into the next. */
const bucketsFor = (keys: number, each: number): number =>
  keys === 0 ? 0 : 2 * 2 ** Math.ceil(Math.log2(each * keys));

const carriesTcp = ({ protocols }: Service): boolean => protocols.includes('tcp');
/** Under direct return, the program leaves the answers to health probes in a queue. Counts those of one server. */
const queuedProbes = ({ health, forward, protocols }: Service): number =>
  health && !translates(forward) ? protocols.length : 0;
const routeKeys = (services: readonly SlottedService[]): readonly string[] => routeCounters(services).keys;

const allServices: Slots = (services) => services;
const allServers: Slots = oncePer((services) => services.flatMap(({ servers }) => servers));
const tcpServices = (services: readonly SlottedService[]): SlottedService[] =>
  services.filter(({ service }) => carriesTcp(service));
const tcpServers: Slots = oncePer((services) => allServers(tcpServices(services)));

/** Configuration, with room for two generations. The sizes given are those of one bank. */
function banked(size: (build: Build) => Size, roomToGrow?: MapDescription['roomToGrow']): MapDescription {
  return {
    size(build) {
      const { needed, roomy } = size(build);
      return { needed: BANKS * needed, roomy: BANKS * roomy };
    },
    roomToGrow: roomToGrow && ((services) => BANKS * roomToGrow(services)),
  };
}

/** A banked map with as many entries as src/compile gives for `name`. */
function compiled(name: string, roomToGrow?: MapDescription['roomToGrow']): MapDescription {
  return banked(({ images }) => {
    const image = images.get(name);
    if (!image) throw new Error(`Nothing was compiled for the map ${name}.`);
    return doubled(image.octets.length / image.stride, Math.ceil(LEAST_BANK_OCTETS / image.stride));
  }, roomToGrow);
}

/** A hash table of state, sized by src/compile/tables.ts. */
function table(name: keyof TableSizes, sharedSince: number): MapDescription {
  return { sharedSince, size: (build) => exactly(build.compiled.tables[name]) };
}

function counters(slots: Slots, sharedSince: number): MapDescription {
  const highest = ({ services }: Build): number =>
    slots(services).reduce((most, { slot }) => Math.max(most, slot), 0);
  return { sharedSince, slots, size: (build) => doubled(1 + highest(build), LEAST_STATE_ENTRIES) };
}

/** Holds nothing that outlasts a packet, or nothing that packets do not soon put back. */
const SCRATCH: MapDescription = {};

export const MAPS: Readonly<Record<string, MapDescription>> = {
  // Configuration, which fill-bank.ts writes.
  [BANKS_MAP]: {},
  listeners: compiled('listeners'),
  listen_slots: compiled('listen_slots'),
  services: compiled('services'),
  heirs: compiled('heirs'),
  port_blocks: compiled('port_blocks'),
  servers: compiled('servers', () => MORE_SERVERS),
  rankings: compiled('rankings', (services) =>
    services.some(({ forward }) => forward === 'join') ? MAGLEV_ROW_LENGTH * GROWN_POOL_ROWS : 0,
  ),
  nat_sources: compiled('nat_sources'),
  access_nodes: compiled('access_nodes'),
  port_groups: compiled('port_groups'),
  cid_configs: compiled('cid_configs'),
  sids: compiled('sids', (services) =>
    bucketsFor(
      MORE_SERVERS * Math.max(...services.map(({ cidConfigs }) => cidConfigs.length)),
      BUCKETS_PER_KEY,
    ),
  ),
  direct_routes: compiled('direct_routes', (services) => {
    const each = services
      .filter(isStateless)
      .map(({ cidConfigs, listen }) => cidConfigs.length * listen.length);
    return bucketsFor(Math.min(MOST_DIRECT_ROUTES, MORE_SERVERS * Math.max(0, ...each)), BUCKETS_PER_ROUTE);
  }),
  maglev: banked(
    ({ services }) =>
      withSpare(Math.ceil(poolOffsets(services)[services.length] / MAGLEV_ROW_LENGTH), SPARE_MAGLEV_ROWS),
    (services) =>
      GROWN_POOL_ROWS *
      Math.min(
        MOST_GROWING_POOLS,
        services.reduce(
          (pools, { lookups, protocols }) => pools + (lookups?.length ?? 1) * protocols.length,
          0,
        ),
      ),
  ),
  availability: compiled('servers', () => MORE_SERVERS),
  manifest: banked(
    ({ manifestText }) => withSpare(manifestText.length / MANIFEST_PAGE_SIZE, SPARE_MANIFEST_PAGES),
    () => MORE_MANIFEST_PAGES,
  ),

  // Flows, and what else packets teach.
  flow_tags: { ...table('flow_tags', 3), imported: true },
  flows: { ...table('flows', 3), imported: true },
  spliced_flows: { ...table('spliced_flows', 3), imported: true },
  nat_ports: { ...table('nat_ports', 3), imported: true },
  learned_cids: { ...table('learned_cids', 3), imported: true },
  cookie_states: table('cookie_states', 3),
  answered_syns: table('answered_syns', 3),
  port_hands: { sharedSince: 3 },
  exceptions: table('exceptions', 3),
  openings: table('openings', 3),
  handshakes: table('handshakes', 3),
  admissions: table('admissions', 3),
  searches: table('searches', 3),
  search_prefixes: table('search_prefixes', 3),
  recent_initials: table('recent_initials', 2),
  source_debts: table('source_debts', 2),
  reservations: { sharedSince: 2 },
  lease_locks: { sharedSince: 1 },

  // What commands and the agent set.
  runtime: { sharedSince: 1 },
  service_states: { sharedSince: 1, slots: allServices },
  server_states: { sharedSince: 3, slots: allServers },
  search_services: { sharedSince: 3, slots: allServices },
  search_servers: { sharedSince: 3, slots: allServers },
  moved_hops: { sharedSince: 1 },
  reply_routes: { sharedSince: 3 },
  agent_sockets: { sharedSince: 1 },
  agent_queues: { sharedSince: 2 },

  // Counters.
  service_counts: counters(allServices, 1),
  server_counts: { ...counters(allServers, 1), roomToGrow: () => MORE_SERVERS },
  reclaim_counts: { ...counters(allServers, 2), roomToGrow: () => MORE_SERVERS },
  tcp_by_service: counters(tcpServices, 2),
  tcp_by_server: {
    ...counters(tcpServers, 2),
    roomToGrow: (services) => (services.some(carriesTcp) ? MORE_SERVERS : 0),
  },
  kernel_handoffs: { sharedSince: 2 },
  agent_handoffs: { sharedSince: 2 },
  // Where the routes differ, route-counts.ts copies each count to its new place.
  route_counts: {
    ...banked(({ services }) => withSpare(routeKeys(services).length, SPARE_ROUTE_COUNTS)),
    sharedSince: 2,
    sharedIf: ({ services }, previous) =>
      isDeepStrictEqual(routeKeys(services), routeKeys(previous.services)),
  },

  // Queues to user space.
  trace_records: { sharedSince: 1 },
  traced_names: { size: ({ services }) => exactly(routeKeys(services).length > 0 ? TRACED_NAMES : 1) },
  probe_answers: {
    sharedSince: 2,
    size({ services }) {
      const probes = services.reduce(
        (sum, { service, servers }) => sum + queuedProbes(service) * servers.length,
        0,
      );
      return doubled(Math.min(MOST_PROBE_ANSWERS, ANSWERS_PER_PROBE * probes), LEAST_STATE_ENTRIES);
    },
    roomToGrow: (services) => ANSWERS_PER_PROBE * MORE_SERVERS * Math.max(...services.map(queuedProbes)),
  },

  // The running relay reads it until its own replacement, which comes later.
  relay_wrappers: { sharedSince: 3 },
  recent_flows: { size: (build) => exactly(build.compiled.filterWords) },
  fragment_routes: SCRATCH,
  packets: SCRATCH,
  cid_buffers: SCRATCH,
  name_notes: SCRATCH,
  import_records: SCRATCH,
  import_progress: SCRATCH,
};
