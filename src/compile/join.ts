// What the balancer needs for `join`: each service's keys, the likely owners of each row of its hash, and the roll of
// all its servers.

import type { Service } from '../config/model.js';
import { contentsOf, type MapContents } from './contents.js';
import type { Member } from './maglev.js';
import { poolsOf } from './pools.js';
import { rankMembers } from './rendezvous.js';
import { serverIdentity, type SlottedService } from './slots.js';

/** As in bpf/balancer/layouts/common.h. */
const [RANKED_SERVERS, LONGEST_ROLL] = [4, 32];

export interface JoinTables {
  /** A `struct joined_service` for each service, or undefined for one of another mode. */
  readonly services: readonly (object | undefined)[];
  readonly rankings: MapContents;
}

/** A `struct join_keys`. */
export function compileJoinKeys(keys: readonly Buffer[]): object {
  return { words: keys.map((key) => [key.readBigUInt64LE(0), key.readBigUInt64LE(8)]), count: keys.length };
}

/** Ranking takes milliseconds for each service, and a cluster's reloads leave most services as they are. */
const lastRankings = new WeakMap<Service, { readonly slots: string; readonly rankings: Buffer }>();

function rankingsOf(service: Service, members: readonly Member[], size: number): Buffer {
  const [slots, last] = [members.map(({ slot }) => slot).join(), lastRankings.get(service)];
  if (last?.slots === slots) return last.rankings;
  const rankings = Buffer.from(rankMembers(members, size, RANKED_SERVERS).buffer);
  lastRankings.set(service, { slots, rankings });
  return rankings;
}

export function compileJoin(services: readonly SlottedService[]): JoinTables {
  const tables: Buffer[] = [];
  let rows = 0;
  const records = services.map((slotted) => {
    const { service, servers } = slotted;
    if (service.forward !== 'join') return undefined;
    // Drained and failing servers too, and those of every group: any of them may own a connection.
    const members = servers.map(({ server, slot }) => ({
      identity: serverIdentity(service, server),
      weight: server.weight,
      slot,
    }));
    const [{ size }] = poolsOf(slotted);
    const called = members.length <= LONGEST_ROLL ? members : [];
    const roll = Uint16Array.from({ length: LONGEST_ROLL }, (_, place) => called[place]?.slot ?? 0);
    tables.push(rankingsOf(service, members, size), Buffer.from(roll.buffer));
    const first = rows;
    rows += size + LONGEST_ROLL / RANKED_SERVERS;
    return {
      keys: compileJoinKeys(service.tunnel.keys ?? []),
      rankings_first: first,
      roll_length: called.length,
      tracks_handshakes: service.routing !== undefined || service.limit !== undefined,
    };
  });
  const empty = contentsOf('maglev_row', new Map());
  return {
    services: records,
    rankings: rows === 0 ? empty : { ...empty, size: rows, raw: Buffer.concat(tables) },
  };
}
