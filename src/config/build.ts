// From a document in the shape of conf.json to the model, with the checks that span services.

import { AccessReader } from './service/access.js';
import { formatEndpoint, isWildcard } from './values/address.js';
import { DEFAULTS } from './defaults.js';
import { validate } from './read/fields.js';
import type { KeyReader } from './read/keys.js';
import { LIMITS } from './limits.js';
import type { Config, Listener } from './model.js';
import { checkNatSources } from './service/nat-source.js';
import { ListenerSet, PortGroups } from './values/ports.js';
import type { Cursor } from './read/problems.js';
import { confJson, sparseConfJson, type ServiceInput } from './schema.js';
import { buildService } from './service/service.js';
import { grouped, quote } from './values/text.js';

/** Where each address and port is first listened on. */
type Listeners = ListenerSet<Listener & { cursor: Cursor }>;

const UNUSABLE: Config = { services: [], tableSize: DEFAULTS.tableSize };

export interface BuildOptions {
  /** Leaves out the access rules, whose files a server need not have. */
  readonly forServer?: boolean;
  /** Leaves out Retry too, so that no server has to hold another's host key. */
  readonly withoutRetry?: boolean;
  /** Accepts empty lists of services and of servers. */
  readonly isSparse?: boolean;
}

/** The result has meaning only if nothing was reported. */
export function buildConfig(
  document: unknown,
  keys: KeyReader,
  top: Cursor,
  { forServer = false, withoutRetry = false, isSparse = false }: BuildOptions = {},
): Config {
  const input = validate(isSparse ? sparseConfJson : confJson, document, top);
  if (!top.isReadable || !top.at('services').isReadable) return UNUSABLE;

  const listeners: Listeners = new ListenerSet();
  const entries = input.services
    .map((service, index) => ({ service, cursor: top.at('services', index) }))
    .filter(({ cursor }) => cursor.isReadable)
    .map((entry) => ({ ...entry, listen: claimListen(entry.service, listeners, entry.cursor.at('listen')) }));

  const serverCounts = entries.map(({ service, cursor }) =>
    cursor.at('servers').isReadable ? service.servers.length : 0,
  );
  const listenCounts = entries.map(({ listen }) => listen.length);
  const serversFit = checkTotal(serverCounts, LIMITS.servers, 'servers', top);
  if (!checkTotal(listenCounts, LIMITS.listenAddresses, 'listen addresses', top) || !serversFit)
    return UNUSABLE;

  checkPieces(
    entries.flatMap(({ listen }) => listen),
    top,
  );

  const names = new Map<string, Cursor>();
  const rules = forServer ? undefined : new AccessReader(keys.folder);
  const services = entries.map(({ service: serviceInput, listen, cursor }) => {
    const service = buildService(serviceInput, listen, listeners, keys, cursor, withoutRetry);
    const namesake = names.get(service.name);
    if (!namesake) names.set(service.name, cursor);
    // Two default names are alike only where the addresses are, which has been reported.
    else if (service.name !== '' && (serviceInput.name !== undefined || listen.length > 0)) {
      const cause = `${quote(service.name)} is also the name of ${namesake.reference}`;
      cursor.at('name').error(cause, 'Give each service its own name.');
    }
    if (input.announce && listen.some(({ address }) => isWildcard(address))) {
      cursor.at('listen').warn('"every local address" cannot be announced. Name the addresses to announce.');
    }
    const access = rules?.read(serviceInput, listen, cursor);
    return access ? { ...service, access } : service;
  });

  checkTotal(
    services.map(({ lookups = [] }) => lookups.length),
    LIMITS.hostNames,
    'names to look up',
    top,
  );
  const { announce, metrics, nat_ports: natPorts } = input;
  const natSources = top.at('nat_source').isSound ? (input.nat_source ?? []) : [];
  checkNatSources(natSources, services, top.at('nat_source'));
  return {
    services,
    tableSize: input.table_size ?? DEFAULTS.tableSize,
    ...(natPorts && { natPorts }),
    ...(natSources.length > 0 && { natSources }),
    ...(metrics && { metrics }),
    ...(announce && {
      announce: { table: announce.table, withdrawMs: announce.withdraw ?? DEFAULTS.withdrawMs },
    }),
  };
}

/** A specific address may overlap a wildcard, and wins. Only the same address twice is ambiguous. */
function claimListen(service: ServiceInput, listeners: Listeners, list: Cursor): Listener[] {
  if (!list.isSound) return [];
  return service.listen.flatMap(({ endpoints }, index) => {
    const cursor = service.listen.length > 1 ? list.at(index) : list;
    return endpoints.filter((endpoint) => {
      const earlier = listeners.add({ ...endpoint, cursor });
      if (earlier) {
        const cause = `${formatEndpoint(endpoint)} overlaps ${earlier.cursor.reference}`;
        cursor.error(cause, 'List each address and port once, in one service.');
      }
      return !earlier;
    });
  });
}

function checkPieces(listeners: readonly Listener[], top: Cursor): void {
  const groups = new PortGroups(listeners);
  const pieces = listeners.reduce((sum, each) => sum + groups.countIn(each), 0);
  if (pieces <= LIMITS.listenPieces) return;
  top
    .at('services')
    .error(
      `the listeners' ends cut the port ranges into ${grouped(pieces)} pieces, and the limit is ${grouped(LIMITS.listenPieces)}`,
      'Use the same ranges on each address, or ranges that share no port.',
    );
}

function checkTotal(counts: number[], limit: number, noun: string, top: Cursor): boolean {
  const total = counts.reduce((sum, count) => sum + count, 0);
  if (total > limit) {
    const cause = `there are ${grouped(total)} ${noun} in all, and the limit is ${grouped(limit)}`;
    top.at('services').error(cause, 'Split the services among several balancers.');
  }
  return total <= limit;
}
