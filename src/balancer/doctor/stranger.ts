// An address that stands for a client: nobody has it, and servers reach it by their route to the world.

import { addressBytes, familyOf } from '../../config/values/address.js';
import type { Config } from '../../config/model.js';

/** Reserved for documentation (RFC 5737 and RFC 3849), so a reply that goes astray harms nobody. */
const CANDIDATES = {
  4: ['203.0.113.251', '198.51.100.251', '192.0.2.251'],
  6: ['2001:db8:ffff::fb', '2001:db8:fffe::fb'],
};

/** Labs use those ranges too. So it avoids the /24 or /48 of the servers and of this host's `own` addresses. */
export function strangerFor(family: 4 | 6, { services }: Config, own: readonly string[]): string {
  const network = (address: string): string =>
    addressBytes(address).toString('hex', 0, family === 4 ? 15 : 6);
  const near = [...own, ...services.flatMap(({ servers }) => servers.map(({ address }) => address))];
  const taken = new Set(near.filter((address) => familyOf(address) === family).map(network));
  return CANDIDATES[family].find((address) => !taken.has(network(address))) ?? CANDIDATES[family][0];
}
