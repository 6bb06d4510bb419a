// Decides which servers each lookup stands for, from what it had and what DNS now says. Pure.
// The order of the records plays no part, so balancers with the same answers decide alike.

import { addressBytes, familyOf, formatEndpoint } from '../../config/values/address.js';
import { LIMITS } from '../../config/limits.js';
import { familiesOf, listedServers, serverFor, withDiscovered } from '../../config/service/lookups.js';
import type { Config, Found, Lookup, Member, Server, Service, Target } from '../../config/model.js';
import { grouped } from '../../config/values/text.js';

/** All the targets of a lookup, or why they are not known. */
export type Outcome = { readonly targets: readonly Target[] } | { readonly failure: string };

export interface News {
  /** Undefined if it has not been asked again. */
  outcomeOf(service: Service, lookup: Lookup): Outcome | undefined;
  /** Why no server can be at this target, if that is so. */
  whyUnusable(service: Service, target: Target): string | undefined;
  /** Asked of servers that have left DNS. */
  isIdle(service: Service, target: Target): boolean;
  readonly now: Date;
}

interface Draft {
  readonly lookup: Lookup;
  /** The last good answer. */
  readonly targets: readonly Target[];
  readonly failure?: Found['failure'];
  readonly members: Member[];
  readonly leftOut: Found['leftOut'][number][];
}

export function withNews(config: Config, news: News): Config {
  const room = {
    left: config.services.reduce((left, { servers }) => left - servers.length, LIMITS.servers as number),
  };
  const discovered = config.services.map((service) => {
    const drafts = (service.lookups ?? []).map((lookup) => draftFor(service, lookup, news, room));
    if (drafts.length > 0) chooseMembers(service, drafts, news);
    return drafts.map(({ members, leftOut, failure }) => ({
      members: inOrder(members),
      leftOut,
      ...(failure && { failure }),
    }));
  });
  return withDiscovered(config, discovered);
}

function draftFor(service: Service, lookup: Lookup, news: News, room: { left: number }): Draft {
  const { members = [], leftOut = [], failure } = lookup.found ?? {};
  const draft = (targets: readonly Target[], failure?: Found['failure']): Draft => ({
    lookup,
    targets: inOrder(
      targets.filter(({ address }) => familiesOf(service, lookup).includes(familyOf(address))),
    ),
    failure,
    members: [],
    leftOut: [],
  });
  const lastGood = [...members.filter(({ leaving }) => !leaving), ...leftOut.map(({ target }) => target)];
  const failed = (message: string): Draft =>
    draft(lastGood, { message, since: failure?.since ?? news.now.toISOString() });

  const outcome = news.outcomeOf(service, lookup);
  if (!outcome) return draft(lastGood, failure);
  if ('failure' in outcome) return failed(outcome.failure);

  const targets = inOrder(outcome.targets);
  const objections = targets.map((target) => news.whyUnusable(service, target));
  if (!objections.includes(undefined))
    return failed(`no server can be at ${formatEndpoint(targets[0])}: ${objections[0]}`);
  const known = new Set(members.map(formatEndpoint));
  const newcomers = new Set(targets.map(formatEndpoint).filter((endpoint) => !known.has(endpoint))).size;
  if (newcomers > room.left)
    return failed(`its answer would take the balancer past the limit of ${grouped(LIMITS.servers)} servers`);
  room.left -= newcomers;
  return draft(targets);
}

/** An address, a name and a server ID each go to the first that claims them. */
function chooseMembers(service: Service, drafts: readonly Draft[], news: News): void {
  const ports = new Set(service.listen.map(({ port }) => port));
  const endpointOf = ({ address, port }: Target): string =>
    formatEndpoint({ address, port: port ?? (ports.size === 1 ? service.listen[0].port : undefined) });
  const endpoints = new Set<string>();
  const owners = new Map<string, Server>();
  const claimsOf = ({ name, sids }: Server): string[] => [
    `name ${name}`,
    ...sids.map(({ configId, sid }) => `server ID ${sid.toString('hex')} in config ${configId}`),
  ];
  const enter = (server: Server): void => {
    endpoints.add(endpointOf(server));
    for (const claim of claimsOf(server)) owners.set(claim, server);
  };
  const admit = ([{ lookup, members, leftOut }, member]: readonly [Draft, Member]): void => {
    // An entry in the file, or an earlier name, stands for this server already.
    if (endpoints.has(endpointOf(member))) return;
    const server = serverFor(service, lookup, member);
    const clash = claimsOf(server).find((claim) => owners.has(claim));
    const why =
      news.whyUnusable(service, member) ??
      (clash && `its ${clash} is also that of ${formatEndpoint(owners.get(clash) as Server)}`);
    if (why === undefined) {
      enter(server);
      members.push(member);
    } else if (!member.leaving) leftOut.push({ target: member, why });
  };

  const incumbents = new Set(service.servers.map(endpointOf));
  const named = drafts.flatMap((draft) => draft.targets.map((target) => [draft, target] as const));
  const stillNamed = new Set(named.map(([, target]) => endpointOf(target)));
  const leaving = drafts.flatMap((draft) =>
    (draft.lookup.found?.members ?? [])
      .filter((member) => !stillNamed.has(endpointOf(member)))
      .filter((member) => !(member.leaving && news.isIdle(service, member)))
      .map((member) => [draft, { ...member, leaving: true }] as const),
  );
  listedServers(service).forEach(enter);
  named.filter(([, target]) => incumbents.has(endpointOf(target))).forEach(admit);
  leaving.forEach(admit);
  named.filter(([, target]) => !incumbents.has(endpointOf(target))).forEach(admit);
}

/** By address and port. Of several SRV records for one server, the one that favours it most comes first. */
export function inOrder<T extends Target>(targets: readonly T[]): T[] {
  return targets
    .map((target) => ({
      octets: addressBytes(target.address),
      port: 0,
      priority: 0,
      weight: 0,
      ...target,
      target,
    }))
    .sort(
      (a, b) =>
        a.octets.compare(b.octets) || a.port - b.port || a.priority - b.priority || b.weight - a.weight,
    )
    .map(({ target }) => target);
}
