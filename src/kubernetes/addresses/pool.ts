// The addresses that Services may have. Pure.

import { BlockList } from 'node:net';
import type { Prefix } from '../../config/model.js';
import {
  addressBits,
  addressBytes,
  addressText,
  familyOf,
  formatPrefix,
} from '../../config/values/address.js';

export class Pool {
  private readonly members = new BlockList();

  constructor(private readonly prefixes: readonly Prefix[]) {
    for (const { address, length } of prefixes)
      this.members.addSubnet(address, length, `ipv${familyOf(address)}`);
  }

  has(address: string): boolean {
    return this.members.check(address, `ipv${familyOf(address)}`);
  }

  hasFamily(family: 4 | 6): boolean {
    return this.prefixes.some(({ address }) => familyOf(address) === family);
  }

  /** In the order in which they are given out. */
  *addresses(family: 4 | 6): Generator<string> {
    for (const { address, length } of this.prefixes.filter((each) => familyOf(each.address) === family)) {
      const first = BigInt(`0x${addressBytes(address).toString('hex')}`);
      const size = 1n << BigInt(addressBits(address) - length);
      for (let number = first; number < first + size; number++) {
        const text = addressText(Buffer.from(number.toString(16).padStart(32, '0'), 'hex'));
        if (size === 1n || !MAY_BE_RESERVED.test(text)) yield text;
      }
    }
  }

  toString(): string {
    return this.prefixes.map(formatPrefix).join(', ');
  }
}

/** As a subnet's own address, its broadcast address, or its routers' anycast address. A Service may still ask for one. */
const MAY_BE_RESERVED = /(\.0|\.255|::)$/;
