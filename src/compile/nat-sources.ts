// The addresses of `nat_source`, from which `nat` flows draw besides the host's own.

import { addressBytes, familyOf } from '../config/values/address.js';
import { LIMITS } from '../config/limits.js';
import type { Prefix } from '../config/model.js';
import { contentsOf, type MapContents } from './contents.js';

const NETWORK_OCTETS = 12;

/** In 16 octets each. A flow keeps the last 32 bits, and zero there stands for the host's own address. */
export function natSourceAddresses(prefixes: readonly Prefix[], family: 4 | 6): Buffer[] {
  const addresses = new Map<number, Buffer>();
  for (const { address, length } of prefixes.filter((prefix) => familyOf(prefix.address) === family)) {
    const network = addressBytes(address);
    const first = network.readUInt32BE(NETWORK_OCTETS);
    const end = first + 2 ** Math.min(32, (family === 4 ? 32 : 128) - length);
    for (let last = first || 1; last < end && addresses.size < LIMITS.natSources; last++) {
      const octets = Buffer.from(network);
      octets.writeUInt32BE(last, NETWORK_OCTETS);
      addresses.set(last, octets);
    }
  }
  return [...addresses.values()];
}

interface SourcePool {
  readonly network: Buffer;
  readonly first: number;
  readonly count: number;
}

/** The map `nat_sources`, and a `struct source_pool` for each family. */
export function compileNatSources(prefixes: readonly Prefix[]): { map: MapContents; pools: SourcePool[] } {
  const entries = new Map<number, object>();
  const pools = ([4, 6] as const).map((family) => {
    const addresses = natSourceAddresses(prefixes, family);
    const first = entries.size;
    for (const address of addresses)
      entries.set(entries.size, { last_bits: address.readUInt32BE(NETWORK_OCTETS) });
    const network = Buffer.alloc(16);
    (addresses[0] ?? addressBytes(family === 4 ? '0.0.0.0' : '::')).copy(network, 0, 0, NETWORK_OCTETS);
    return { network, first, count: addresses.length };
  });
  return { map: contentsOf('nat_source', entries), pools };
}
