// Which services and servers of the last configuration those of a new one go on from.

import type { Listener, Server, Service } from '../config/model.js';
import { familyOf, formatEndpoint, isWildcard } from '../config/values/address.js';
import { portsOverlap } from '../config/values/ports.js';

interface EarlierServer {
  readonly server: Server;
}

interface EarlierService<S = EarlierServer> {
  readonly service: Service;
  readonly servers: readonly S[];
}

/** Returns a function from a service to the earlier ones that had one of its addresses and ports. */
export function servicesSharingAddresses<T extends EarlierService>(
  previous: readonly T[],
  services: readonly Service[],
): (service: Service) => T[] {
  const byAddress = new Map<string, { listener: Listener; owner: T }[]>();
  for (const owner of previous) {
    for (const listener of owner.service.listen) {
      if (!byAddress.has(listener.address)) byAddress.set(listener.address, []);
      byAddress.get(listener.address)?.push({ listener, owner });
    }
  }
  const sharing = (wanted: Listener, addresses: readonly string[]): T[] =>
    addresses
      .flatMap((address) => byAddress.get(address) ?? [])
      .filter(({ listener }) => portsOverlap(listener, wanted))
      .map(({ owner }) => owner);
  const stillNamed = new Set(services.flatMap(({ listen }) => listen.map(formatEndpoint)));

  return ({ listen }) =>
    listen.flatMap((wanted) => {
      const same = sharing(wanted, [wanted.address]);
      const ofFamily = (address: string): boolean => familyOf(address) === familyOf(wanted.address);
      // An address that a service names wins over another's wildcard.
      if (!isWildcard(wanted.address))
        return same.length > 0 ? same : sharing(wanted, [familyOf(wanted.address) === 4 ? '0.0.0.0' : '::']);
      const released = [...byAddress.values()]
        .flat()
        .filter(({ listener }) => ofFamily(listener.address) && !stillNamed.has(formatEndpoint(listener)));
      return [
        ...same,
        ...released.filter(({ listener }) => portsOverlap(listener, wanted)).map(({ owner }) => owner),
      ];
    });
}

/** A port that is written out and one that the service implies are the same, whichever listeners come and go. */
export function matchServers<S extends EarlierServer>(
  service: Service,
  before: EarlierService<S>,
): Map<Server, S> {
  if (before.service === service) return new Map(before.servers.map((each) => [each.server, each]));
  const written = (_: Service, server: Server): string[] => [formatEndpoint(server)];
  const reached = ({ listen }: Service, { address, port }: Server): string[] =>
    [...new Set(listen.map((endpoint) => port ?? endpoint.port))].map((each) =>
      formatEndpoint({ address, port: each }),
    );
  return match(
    service.servers,
    before.servers,
    [written, reached].map((keysOf) => ({
      ofNew: (server) => keysOf(service, server),
      ofOld: ({ server }) => keysOf(before.service, server),
    })),
  );
}

/** Flows belong to listen addresses, so those decide first, and names only after them. */
export function matchServices<T extends EarlierService>(
  services: readonly Service[],
  previous: readonly T[],
): Map<Service, T> {
  const listeners = [
    ...previous.flatMap(({ service }) => service.listen),
    ...services.flatMap(({ listen }) => listen),
  ];
  const ranges = listeners.filter(({ lastPort }) => lastPort !== undefined);
  // A range whose ends have moved still has flows in the part that stayed.
  const rangesMet = ({ listen }: Service): string[] =>
    ranges
      .filter((range) => listen.some((each) => each.address === range.address && portsOverlap(each, range)))
      .map(formatEndpoint);
  const listening = ({ listen }: Service): string[] => listen.map(formatEndpoint);
  const named = ({ name }: Service): string[] => [name];
  return match(
    services,
    previous,
    [listening, rangesMet, named].map((keysOf) => ({
      ofNew: keysOf,
      ofOld: ({ service }) => keysOf(service),
    })),
  );
}

interface Keys<New, Old> {
  readonly ofNew: (each: New) => string[];
  readonly ofOld: (each: Old) => string[];
}

/** Pairs those that share a key, each at most once. A later kind of key pairs only what the earlier ones have left. */
function match<New, Old>(
  fresh: readonly New[],
  previous: readonly Old[],
  kinds: Keys<New, Old>[],
): Map<New, Old> {
  const matches = new Map<New, Old>();
  const unclaimed = new Set(previous);
  for (const { ofNew, ofOld } of kinds) {
    if (unclaimed.size === 0 || matches.size === fresh.length) break;
    const byKey = new Map([...unclaimed].flatMap((old) => ofOld(old).map((key) => [key, old] as const)));
    for (const each of fresh.filter((candidate) => !matches.has(candidate))) {
      const old = ofNew(each)
        .map((key) => byKey.get(key))
        .find((candidate) => candidate && unclaimed.delete(candidate));
      if (old) matches.set(each, old);
    }
  }
  return matches;
}
