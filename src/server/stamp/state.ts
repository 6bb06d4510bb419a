// The maps that pass from one run of `stamp` to the next (bpf/stamp/maps.h).

import { randomInt } from 'node:crypto';
import type { BpfMap } from '../../kernel/bpf/map.js';
import { lazy } from '../../kernel/ffi.js';
import { u64 } from '../../kernel/libc.js';
import { typesOf } from '../../loader/objects.js';
import { mapNamed } from '../record.js';
import type { StampKey } from './keys.js';
import type { NginxSocket } from './nginx.js';

export const LISTENER_MAPS = ['issuers', 'members', 'membership', 'counts', 'destinations'];
export const SHARED_MAPS = ['leases', 'lease_cursor'];

interface Membership {
  readonly joined: bigint;
  readonly generation: bigint;
  readonly is_removed: number;
}

const btf = lazy(() => typesOf('stamp'));

/** A value of `enum stamp_limit`. */
export function limit(name: 'MAX_KEYS' | 'MAX_MEMBERS' | 'BLOCK_BITS'): number {
  return btf().enum('stamp_limit').get(name) ?? NaN;
}

/** A restart forgets the cursor, and two runs from random starts seldom overlap. */
export function randomCursor(): bigint {
  return BigInt(randomInt(2 ** 40));
}

export class StampState {
  constructor(readonly maps: ReadonlyMap<string, BpfMap>) {}

  keys(): StampKey[] {
    return Array.from({ length: limit('MAX_KEYS') }, (_, index) =>
      this.read<StampKey>('keys', 'stamp_key', index),
    ).filter((key): key is StampKey => Boolean(key?.prefix));
  }

  setKeys(keys: readonly StampKey[]): void {
    keys.slice(0, limit('MAX_KEYS')).forEach((key, index) => this.write('keys', 'stamp_key', index, key));
  }

  /** How many blocks of nonces have been leased, from a random start. */
  get cursor(): bigint {
    return this.read<{ next: bigint }>('lease_cursor', 'lease_cursor', 0)?.next ?? 0n;
  }

  set cursor(next: bigint) {
    this.write('lease_cursor', 'lease_cursor', 0, { next });
  }

  get isRemoved(): boolean {
    return Boolean(this.membership().is_removed);
  }

  set isRemoved(is_removed: boolean) {
    if (is_removed !== this.isRemoved)
      this.write('membership', 'membership', 0, { ...this.membership(), is_removed });
  }

  /** The cookies of the sockets that may be given new connections. */
  members(): Set<bigint> {
    const layout = btf().struct('member');
    const ring = mapNamed(this.maps, 'members').readAll();
    const cookieAt = (index: number): bigint =>
      layout.decode<{ cookie: bigint }>(ring, index * layout.size).cookie;
    return new Set(Array.from({ length: limit('MAX_MEMBERS') }, (_, index) => cookieAt(index)));
  }

  isSteered(cookie: bigint): boolean {
    return Boolean(this.read<{ is_steered: number }>('issuers', 'issuer', u64(cookie))?.is_steered);
  }

  /** Has all of a listener's sockets stamped, and new connections go to those that are not retired. */
  enrol(sockets: readonly NginxSocket[]): void {
    for (const { cookie } of sockets) {
      // One that is steered may be counting through its nonces at this moment.
      if (!this.isSteered(cookie)) this.write('issuers', 'issuer', u64(cookie), { is_steered: true });
    }

    const current = sockets.filter(({ isRetired }) => !isRetired);
    const members = this.members();
    if (current.every(({ cookie }) => members.has(cookie))) return;
    const membership = this.membership();
    const generation = membership.generation + 1n;
    let { joined } = membership;
    for (const { cookie } of current) {
      this.write('members', 'member', Number(joined++ % BigInt(limit('MAX_MEMBERS'))), {
        cookie,
        generation,
      });
    }
    this.write('membership', 'membership', 0, { ...membership, joined, generation });
  }

  private membership(): Membership {
    return this.read('membership', 'membership', 0) as Membership;
  }

  private read<T>(map: string, struct: string, key: Buffer | number): T | undefined {
    const value = mapNamed(this.maps, map).lookup(key);
    return value && btf().struct(struct).decode<T>(value);
  }

  private write(map: string, struct: string, key: Buffer | number, value: object): void {
    mapNamed(this.maps, map).update(key, btf().struct(struct).encode(value));
  }
}
