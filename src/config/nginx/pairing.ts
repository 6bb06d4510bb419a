// nginx serves TCP and UDP apart, while a service has one set of servers for both on each of its addresses.

import { isDeepStrictEqual } from 'node:util';
import { PROTOCOLS, type Listener, type Protocol } from '../model.js';
import type { Findings, Place } from '../read/problems.js';
import { familyOf, formatEndpoint, isWildcard } from '../values/address.js';
import type { Origins } from './origins.js';

export interface Listen {
  readonly listener: Listener;
  readonly protocol: Protocol;
  readonly place: Place;
}

/** One `server` block, in the words of conf.json. */
export interface Block {
  readonly place: Place;
  readonly listens: readonly Listen[];
  /** Who is served, and by whom. Two blocks can share a service only if they agree on these. */
  readonly shared: object;
  /** The other settings. Of two blocks, that for UDP decides, unless it leaves one out. */
  readonly own: object;
}

type Claim = Listen & { readonly block: Block };

/** One for each block, and further ones where its addresses differ in their protocols. */
export function servicesOf(blocks: readonly Block[], origins: Origins, findings: Findings): object[] {
  const claims = blocks.flatMap((block) => block.listens.map((listen) => ({ ...listen, block })));
  const datagrams = claims.filter(({ protocol }) => protocol !== 'tcp');
  const addresses = new Map<Claim, Claim[]>(claims.map((claim) => [claim, [claim]]));
  for (const claim of claims.filter(({ protocol }) => protocol === 'tcp')) {
    const rivals = datagrams.filter(({ listener }) => overlap(listener, claim.listener));
    if (rivals.length === 0) continue;
    addresses.delete(claim);
    const twin = rivals.find(({ listener }) => isDeepStrictEqual(listener, claim.listener));
    const pair = twin && isDeepStrictEqual(twin.block.shared, claim.block.shared) && addresses.get(twin);
    if (pair && pair.length === 1) pair.push(claim);
    else
      findings.warn(
        claim.place,
        `not imported, so nginx must go on serving it: it differs from the UDP of line ${(twin ?? rivals[0]).place.line} in its ` +
          'addresses, servers, routes or access rules, and TCP and UDP share those on one port.',
      );
  }

  const services = new Map<string, Claim[][]>();
  for (const pair of addresses.values()) {
    const key = pair.map(({ block, protocol }) => `${blocks.indexOf(block)} ${protocol}`).join();
    services.set(key, [...(services.get(key) ?? []), pair]);
  }
  return [...services.values()].map((pairs) => serviceOf(pairs, origins));
}

function overlap(a: Listener, b: Listener): boolean {
  return (
    a.port <= (b.lastPort ?? b.port) &&
    b.port <= (a.lastPort ?? a.port) &&
    familyOf(a.address) === familyOf(b.address) &&
    (a.address === b.address || isWildcard(a.address) || isWildcard(b.address))
  );
}

/** Each pair has the claims on one address. All are of the same blocks and protocols. */
function serviceOf(pairs: readonly Claim[][], origins: Origins): object {
  const [[{ block }, tcp]] = pairs;
  const listen = pairs.map(([{ listener }]) => formatEndpoint(listener));
  const places = pairs.map(([{ place }]) => place);
  const own = Object.entries(block.own).filter(([, value]) => value !== undefined);
  const service = {
    // Metrics know a service whose first line is a range by that range's first port.
    name: /-\d+$/.test(listen[0]) ? listen[0].replace(/-\d+$/, '') : undefined,
    listen: origins.mark(listen, places[0], Object.fromEntries(places.entries())),
    protocols: PROTOCOLS.filter((each) => pairs[0].some(({ protocol }) => protocol === each)),
    ...block.shared,
    ...(tcp as Claim | undefined)?.block.own,
    ...Object.fromEntries(own),
  };
  return origins.mark(service, block.place);
}
