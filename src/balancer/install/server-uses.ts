// The `struct server_use` of each server of a service: whether it takes new connections, and what share of them.
// The program needs it too, as a new connection's DCID must not lead it to a server that the hash avoids.

import { FULL_SHARE } from '../../compile/maglev.js';
import { acceptingIn, poolsOf, TRANSPORT_OF, type Pool, type ShareOf } from '../../compile/pools.js';
import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import type { Balancer } from '../balancer.js';
import { enumerator, layouts } from '../layouts.js';
import { availabilityIn, isDead } from '../probe/availability.js';

export class ServerUses {
  private readonly layout = layouts().struct('server_use');
  private readonly shareAt = this.layout.offsetOf('share');
  private readonly octets: Buffer;
  /** Each server's part of `octets`, by slot. */
  private readonly starts: ReadonlyMap<number, number>;

  private constructor(private readonly slotted: SlottedService) {
    this.octets = Buffer.alloc(slotted.servers.length * this.layout.size);
    this.starts = new Map(slotted.servers.map(({ slot }, index) => [slot, index * this.layout.size]));
  }

  /** What the live tables were built from. */
  static published(balancer: Balancer, slotted: SlottedService): ServerUses {
    const uses = new ServerUses(slotted);
    uses.eachOctet(balancer, (map, there, here) => (uses.octets[here] = map[there]));
    return uses;
  }

  /** What the servers' states call for at `now`, in milliseconds of CLOCK_MONOTONIC. */
  static due(balancer: Balancer, slotted: SlottedService, now: number): ServerUses {
    const uses = new ServerUses(slotted);
    const [failed, keeps, accepts] = ['SERVER_FAILED', 'SERVER_KEEPS_CONNECTIONS', 'SERVER_ACCEPTS'].map(
      (name) => enumerator('availability', name),
    );
    const [availabilityAt, deadAt] = ['availability', 'is_dead'].map((field) => uses.layout.offsetOf(field));
    const availabilityOf = availabilityIn(balancer, slotted);
    // Only an agent takes a slow start further.
    const slowStartMs = balancer.agentRuns ? slotted.service.slowStartMs : undefined;

    for (const pool of poolsOf(slotted)) {
      const transport = TRANSPORT_OF[pool.protocol];
      const shares = sharesOf(balancer, pool, acceptingIn(pool, availabilityOf), now, slowStartMs);
      for (const server of pool.servers) {
        const [start, share] = [uses.startOf(server), shares.get(server) ?? 0];
        const availability = share
          ? accepts
          : availabilityOf(server, pool.protocol).failures
            ? failed
            : keeps;
        uses.octets[start + availabilityAt + transport] = availability;
        uses.octets[start + uses.shareAt + transport] = share;
        if (pool.protocol === 'tcp') uses.octets[start + deadAt] = Number(isDead(balancer, server));
      }
    }
    return uses;
  }

  readonly shareOf: ShareOf = (server, protocol) =>
    this.octets[this.startOf(server) + this.shareAt + TRANSPORT_OF[protocol]];

  equals(other: ServerUses): boolean {
    return this.octets.equals(other.octets);
  }

  copyTo(balancer: Balancer): void {
    this.eachOctet(balancer, (map, there, here) => (map[there] = this.octets[here]));
  }

  /** Also notes when each server began to take connections, whatever the cause. */
  publish(balancer: Balancer, now: number): void {
    this.copyTo(balancer);
    for (const server of this.slotted.servers) {
      const state = balancer.serverState(server.slot);
      // One protocol of each transport.
      for (const protocol of ['udp', 'tcp'] as const) {
        const field = sinceField(protocol);
        state.set(field, this.shareOf(server, protocol) ? state.get(field) || now : 0);
      }
    }
  }

  private startOf({ slot }: SlottedServer): number {
    return this.starts.get(slot) as number;
  }

  private eachOctet(balancer: Balancer, visit: (map: Buffer, there: number, here: number) => void): void {
    const [map, { size }] = [balancer.map('availability').mmap(), this.layout];
    for (const [slot, start] of this.starts) {
      for (let at = 0; at < size; at++) visit(map, balancer.bank.indexOf(slot) * size + at, start + at);
    }
  }
}

function sinceField(protocol: Pool['protocol']): string {
  return `accepting_since[${TRANSPORT_OF[protocol]}]`;
}

/** Shares are relative to the server that has taken connections for longest, as somebody must take them all. */
function sharesOf(
  balancer: Balancer,
  { protocol }: Pool,
  accepting: readonly SlottedServer[],
  now: number,
  slowStartMs: number | undefined,
): Map<SlottedServer, number> {
  if (!slowStartMs) return new Map(accepting.map((server) => [server, FULL_SHARE]));
  const ages = accepting.map(
    ({ slot }) => now - (balancer.serverState(slot).get(sinceField(protocol)) || now),
  );
  const full = Math.min(
    slowStartMs,
    ages.reduce((most, age) => Math.max(most, age), -Infinity),
  );
  const shareAt = (age: number): number =>
    age >= full ? FULL_SHARE : Math.max(1, Math.floor((FULL_SHARE * Math.max(0, age)) / Math.max(1, full)));
  return new Map(accepting.map((server, index) => [server, shareAt(ages[index])]));
}
