// Lays out today's entries from what an earlier state version knew. A million must take well under a second.

import { addressBytes } from '../../config/values/address.js';
import type { Balancer } from '../balancer.js';
import { layouts } from '../layouts.js';

export class EntryWriter {
  /** Reused for each entry. */
  readonly octets: Buffer;
  private readonly offsets = new Map<string, number>();

  constructor(private readonly struct: 'flow' | 'record') {
    this.octets = Buffer.alloc(layouts().struct(struct).size);
  }

  /** `used` is in jiffies. */
  begin(used: number, state: number, grade: number): this {
    this.octets.fill(0);
    return this.number('lease.used', 5, used).number('lease.state', 1, state).number('lease.grade', 1, grade);
  }

  number(field: string, length: number, value: number): this {
    this.octets.writeUIntLE(value, this.offsetOf(field), length);
    return this;
  }

  /** Copies octets as they lie in memory. */
  copy(field: string, from: Buffer, start: number, length: number): this {
    for (let i = 0, at = this.offsetOf(field); i < length; i++) this.octets[at + i] = from[start + i];
    return this;
  }

  private offsetOf(field: string): number {
    let offset = this.offsets.get(field);
    if (offset === undefined)
      this.offsets.set(field, (offset = layouts().struct(this.struct).offsetOf(field)));
    return offset;
  }
}

/** Returns a function from the 16 octets of an address to its slot in `listen_slots`, or to 0. */
export function listenSlotsOf({ manifest }: Balancer): (from: Buffer, start: number) => number {
  const slots = new Map(
    manifest.listenAddresses?.map((address, index) => [addressBytes(address).toString('latin1'), index + 1]),
  );
  return (from, start) => slots.get(from.toString('latin1', start, start + 16)) ?? 0;
}
