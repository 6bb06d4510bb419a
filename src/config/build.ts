// From a document in the shape of conf.json to the model, with the checks that span services.

import { formatEndpoint, isWildcard } from './address.js';
import { DEFAULTS } from './defaults.js';
import { validate } from './fields.js';
import type { KeyReader } from './keys.js';
import { LIMITS } from './limits.js';
import type { Config, Endpoint } from './model.js';
import type { Cursor } from './problems.js';
import { confJson, type ServiceInput } from './schema.js';
import { buildService } from './service.js';
import { grouped, quote } from './text.js';

/** Where each address and port is first listened on. */
type Listeners = Map<string, Map<number, Cursor>>;

const UNUSABLE: Config = { services: [], tableSize: DEFAULTS.tableSize };

/** The result has meaning only if nothing was reported. */
export function buildConfig(document: unknown, keys: KeyReader, top: Cursor): Config {
  const input = validate(confJson, document, top);
  if (!top.isReadable || !top.at('services').isReadable) return UNUSABLE;

  const listeners: Listeners = new Map();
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

  const names = new Map<string, Cursor>();
  const services = entries.map(({ service: serviceInput, listen, cursor }) => {
    const service = buildService(serviceInput, listen, listeners, keys, cursor);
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
    return service;
  });

  const { announce, nat_ports: natPorts } = input;
  return {
    services,
    tableSize: input.table_size ?? DEFAULTS.tableSize,
    ...(natPorts && { natPorts }),
    ...(announce && {
      announce: { table: announce.table, withdrawMs: announce.withdraw ?? DEFAULTS.withdrawMs },
    }),
  };
}

/** A specific address may overlap a wildcard, and wins. Only the same address twice is ambiguous. */
function claimListen(service: ServiceInput, listeners: Listeners, list: Cursor): Endpoint[] {
  if (!list.isSound) return [];
  return service.listen.flatMap(({ endpoints }, index) => {
    const cursor = service.listen.length > 1 ? list.at(index) : list;
    return endpoints.filter((endpoint) => {
      const ports = listeners.get(endpoint.address) ?? new Map<number, Cursor>();
      const earlier = ports.get(endpoint.port);
      if (!earlier) listeners.set(endpoint.address, ports.set(endpoint.port, cursor));
      else {
        const cause = `${formatEndpoint(endpoint)} overlaps ${earlier.reference}`;
        cursor.error(cause, 'List each address and port once, in one service.');
      }
      return !earlier;
    });
  });
}

function checkTotal(counts: number[], limit: number, noun: string, top: Cursor): boolean {
  const total = counts.reduce((sum, count) => sum + count, 0);
  if (total > limit) {
    const cause = `there are ${grouped(total)} ${noun} in all, and the limit is ${grouped(limit)}`;
    top.at('services').error(cause, 'Split the services among several balancers.');
  }
  return total <= limit;
}
