// Entries of "servers" that name DNS records rather than one address, and the servers that they stand for.
// Nothing here asks DNS: see src/balancer/discovery.

import { familyOf, formatEndpoint } from '../values/address.js';
import { DEFAULTS } from '../defaults.js';
import type { Config, Found, Lookup, Member, Server, Service } from '../model.js';
import { addressSids } from './server-ids.js';

/** The records that it asks for, as conf.json writes them. */
export function recordsName({ domain, port }: Pick<Lookup, 'domain' | 'port'>): string {
  return formatEndpoint({ address: domain, port });
}

/** Two lookups with the same key get the same answers. */
export function lookupKey(lookup: Pick<Lookup, 'type' | 'domain' | 'port'>): string {
  return `${lookup.type} ${recordsName(lookup)}`;
}

/** The address families of the servers that it may stand for. */
export function familiesOf({ forward, listen }: Service, { family }: Lookup): (4 | 6)[] {
  if (family) return [family];
  return forward === 'dnat' ? [familyOf(listen[0]?.address ?? '')] : [4, 6];
}

/** Those of all its servers, and of all that it may come to have. */
export function serverFamilies(service: Service): (4 | 6)[] {
  const possible = (service.lookups ?? []).flatMap((lookup) => familiesOf(service, lookup));
  return [...new Set([...service.servers.map(({ address }) => familyOf(address)), ...possible])];
}

/** `priorities` are those of all the lookup's SRV records, each once. */
export function serverFor(
  service: Service,
  lookup: Lookup,
  member: Member,
  priorities: readonly number[] = [],
): Server {
  const { address, port, priority = 0, weight, leaving } = member;
  const { name, group, hostKey } = lookup;
  const tier = priorities.filter((other) => other < priority).length;
  return {
    name: (name === recordsName(lookup) ? '' : `${name}/`) + formatEndpoint(member),
    address,
    ...(port !== undefined && { port }),
    sids: lookup.sidFromAddress ? addressSids(address, service.cidConfigs) : [],
    ...(group !== undefined && { group }),
    weight: lookup.weight ?? (weight || DEFAULTS.weight),
    backup: lookup.backup,
    ...(tier > 0 && { tier }),
    down: lookup.down || leaving === true,
    ...(hostKey && { hostKey }),
    origin: name,
    ...(leaving && { leaving }),
  };
}

/** What each lookup would make of a server at that address, which a server can tell without asking DNS. */
export function possibleServers(service: Service, address: string, port?: number): Server[] {
  const servers = (service.lookups ?? [])
    .filter((lookup) => familiesOf(service, lookup).includes(familyOf(address)))
    .filter((lookup) => {
      if (port === undefined || lookup.type === 'srv') return true;
      return service.listen.some((endpoint) => (lookup.port ?? endpoint.port) === port);
    })
    .map((lookup) =>
      serverFor(service, lookup, { address, port: lookup.type === 'srv' ? port : lookup.port }),
    );
  // Lookups that differ only in what the balancer does with the server, such as its weight, are one to the server.
  const byRole = new Map(
    servers.toReversed().map((each) => [JSON.stringify([each.port, each.sids, each.hostKey]), each]),
  );
  return [...byRole.values()];
}

/** The servers that the file itself lists. */
export function listedServers({ servers }: Service): Server[] {
  return servers.filter(({ origin }) => origin === undefined);
}

/** What each lookup of each service has found, in the order of the configuration. */
export type Discovered = readonly (readonly (Found | undefined)[])[];

export function hasLookups({ services }: Config): boolean {
  return services.some(({ lookups }) => lookups);
}

/** Undefined for a configuration without lookups. */
export function discoveredIn(config: Config): Discovered | undefined {
  if (!hasLookups(config)) return undefined;
  return config.services.map(({ lookups = [] }) => lookups.map(({ found }) => found));
}

/** With these findings and their servers, in place of any that it had. */
export function withDiscovered(config: Config, discovered: Discovered | undefined): Config {
  if (!discovered) return config;
  const services = config.services.map((service, serviceIndex) => {
    if (!service.lookups) return service;
    const lookups = service.lookups.map((each, index) => ({
      ...each,
      found: discovered[serviceIndex][index] ?? undefined,
    }));
    const servers = lookups.flatMap((lookup) => {
      const members = lookup.found?.members ?? [];
      const priorities = [
        ...new Set(members.flatMap(({ priority = 0, leaving }) => (leaving ? [] : priority))),
      ];
      return members.map((member) => serverFor(service, lookup, member, priorities));
    });
    return { ...service, lookups, servers: [...listedServers(service), ...servers] };
  });
  return { ...config, services };
}
