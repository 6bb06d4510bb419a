// The room that a new program's maps get for servers that DNS may yet name, so that those need no other program.

import { BUCKETS_PER_KEY } from '../../compile/cuckoo.js';
import { BUCKETS_PER_ROUTE, MOST_DIRECT_ROUTES } from '../../compile/stateless.js';
import { isStateless } from '../../compile/services.js';
import type { SlottedService } from '../../compile/slots.js';
import { LIMITS } from '../../config/limits.js';
import { translates } from '../../config/model.js';

/** A pool's table grows sixteenfold at its 164th server, which the spare servers can bring about this often. */
const MOST_GROWING_POOLS = 6;
const GROWN_POOL_ROWS = 65_536;
const MANIFEST_PAGES = 48;

/** The entries of the queue in which the program leaves the answers to health probes under direct return. */
export const PROBE_ANSWERS = { most: 4096, forEachServer: 2 };

/** Further entries, by the name of the map. Empty for a configuration without lookups. */
export function roomForDiscovery(
  slotted: readonly SlottedService[],
): Readonly<Record<string, number | undefined>> {
  const services = slotted.map(({ service }) => service).filter(({ lookups }) => lookups);
  if (services.length === 0) return {};
  const servers = LIMITS.serversOfName;
  // Such a table is a power of two, and its present keys may tip it into the next.
  const buckets = (keys: number, each: number): number =>
    keys === 0 ? 0 : 2 * 2 ** Math.ceil(Math.log2(each * keys));
  const sids = services.map(({ cidConfigs }) => cidConfigs.length);
  const routes = services
    .filter(isStateless)
    .map(({ cidConfigs, listen }) => cidConfigs.length * listen.length);
  const lookups = services.flatMap((service) => service.lookups ?? []).length;
  return {
    servers,
    server_counts: servers,
    reclaim_counts: servers,
    tcp_by_server: services.some(({ protocols }) => protocols.includes('tcp')) ? servers : 0,
    probe_answers: services.some(({ health, forward }) => health && !translates(forward))
      ? PROBE_ANSWERS.forEachServer * servers
      : 0,
    sids: buckets(servers * Math.max(...sids), BUCKETS_PER_KEY),
    direct_routes: buckets(Math.min(MOST_DIRECT_ROUTES, servers * Math.max(0, ...routes)), BUCKETS_PER_ROUTE),
    maglev: GROWN_POOL_ROWS * Math.min(MOST_GROWING_POOLS, lookups),
    manifest: MANIFEST_PAGES,
  };
}
