// Which servers take new connections, and where their Maglev tables lie in the map.

import { isDeepStrictEqual } from 'node:util';
import type { Protocol, Server, Service } from '../config/model.js';
import { protocolsOf } from '../config/service/checks.js';
import { oncePer } from '../config/values/once.js';
import { buildMaglev, maglevSize, type Member } from './maglev.js';
import { firstRanked, RENDEZVOUS_ROOM } from './rendezvous.js';
import { serverIdentity, type SlottedServer, type SlottedService } from './slots.js';

/** As in `enum transport`. A service has at most one protocol of each. */
export const TRANSPORT_OF: Readonly<Record<Protocol, number>> = { quic: 0, udp: 0, tcp: 1 };

/** Of one server, for one protocol. */
export interface Availability {
  readonly drained: boolean;
  /** How many of its checks it fails. */
  readonly failures: number;
  /** It passes a check, and awaits none. */
  readonly isProven?: boolean;
  /** A check has yet to give its first verdict. */
  readonly isAwaited?: boolean;
}

export type AvailabilityOf = (server: SlottedServer, protocol: Protocol) => Availability;

/** The servers that share a Maglev table, and stand in for one another. */
export interface Pool {
  readonly protocol: Protocol;
  /** Absent for the servers without a group. */
  readonly group?: string;
  readonly servers: readonly SlottedServer[];
  /** Where its table starts, counted from the service's first. */
  readonly first: number;
  readonly size: number;
}

/** First, for each protocol, the pool of the servers without a group, which may be empty. Then those of the routes' groups. */
export const poolsOf = oncePer(({ service, servers }: SlottedService): readonly Pool[] => {
  const groups = [undefined, ...(service.routing?.routes ?? []).map(({ group }) => group)];
  const members = new Map(groups.map((group) => [group, [] as SlottedServer[]]));
  for (const each of servers) members.get(each.server.group)?.push(each);
  const room = service.forward === 'join' ? RENDEZVOUS_ROOM : 1;
  let end = 0;
  return [...members].flatMap(([group, servers]) => {
    // Each balancer removes a leaving server in its own time, and they must hash alike meanwhile.
    const size = maglevSize(room * servers.filter(({ server }) => !server.leaving).length);
    return protocolsOf(service, group).map((protocol) => {
      end += size;
      return { protocol, group, servers, first: end - size, size };
    });
  });
});

/**
 * Of the servers that are neither down nor drained, those that do best by health, and of those the best tier. So when
 * every server fails a check, the check is taken to be at fault, and all stay in use.
 */
export function acceptingIn({ servers, protocol }: Pool, availabilityOf: AvailabilityOf): SlottedServer[] {
  const willing = servers
    .map((each) => ({ each, ...availabilityOf(each, protocol) }))
    .filter(({ each, drained }) => !each.server.down && !drained);
  const fittest = least(willing, ({ failures }) => failures);
  const trusted = fittest.some(({ isProven }) => isProven)
    ? fittest.filter(({ isAwaited }) => !isAwaited)
    : fittest;
  return least(trusted, ({ each }) => tierOf(each.server)).map(({ each }) => each);
}

/** A backup comes after every SRV priority, of which there are at most this many. */
const BACKUP_TIER = 65_536;

function tierOf({ backup, tier = 0 }: Server): number {
  return backup ? BACKUP_TIER + tier : tier;
}

function least<T>(items: readonly T[], measure: (item: T) => number): T[] {
  const lowest = items.reduce((low, item) => Math.min(low, measure(item)), Infinity);
  return items.filter((item) => measure(item) === lowest);
}

/** Up to FULL_SHARE. 0: the server takes no new connections of that protocol. */
export type ShareOf = (server: SlottedServer, protocol: Protocol) => number;

/** All that the table of each of the service's pools depends on. */
export function tableInputs(
  slotted: SlottedService,
  shareOf: ShareOf,
): { first: number; size: number; members: Member[] }[] {
  return poolsOf(slotted).map(({ protocol, first, size, servers }) => ({
    first,
    size,
    members: servers
      .map((each) => ({
        identity: serverIdentity(slotted.service, each.server),
        weight: each.server.weight,
        slot: each.slot,
        share: shareOf(each, protocol),
      }))
      .filter(({ share }) => share > 0),
  }));
}

/** The tables of all the service's pools, one after another. */
export function buildPool(slotted: SlottedService, shareOf: ShareOf): Uint16Array {
  const inputs = tableInputs(slotted, shareOf);
  const fill = slotted.service.forward === 'join' ? firstRanked : undefined;
  const tables = new Uint16Array(entriesOf(inputs));
  inputs.forEach(({ first, size, members }, index) => {
    // Mostly the protocols agree.
    const isRepeat =
      inputs[index - 1]?.size === size && isDeepStrictEqual(inputs[index - 1].members, members);
    tables.set(isRepeat ? tables.subarray(first - size, first) : buildMaglev(members, size, fill), first);
  });
  return tables;
}

/** The first entry of each service's tables, and then the number of entries in all. */
export function poolOffsets(services: readonly SlottedService[]): number[] {
  const offsets = [0];
  services.forEach((slotted, index) => offsets.push(offsets[index] + entriesOf(poolsOf(slotted))));
  return offsets;
}

function entriesOf(pools: readonly Pick<Pool, 'size'>[]): number {
  return pools.reduce((sum, { size }) => sum + size, 0);
}

/** For messages: "web", or "group api of web". */
export function poolName({ group }: Pool, { name, routing }: Service): string {
  if (!routing) return name;
  return group === undefined ? `${name} without a group` : `group ${group} of ${name}`;
}
