// The checks of `nat_source`.

import { familyOf, isLoopback, networkAddress } from '../values/address.js';
import { serverFamilies } from './lookups.js';
import type { Prefix, Service } from '../model.js';
import type { Cursor } from '../read/problems.js';

/** A flow keeps only the last 32 bits of its source address. */
const SHARED_IPV6_BITS = 96;

export function checkNatSources(
  prefixes: readonly Prefix[],
  services: readonly Service[],
  list: Cursor,
): void {
  const servers = services.flatMap((service) => service.servers).map(({ address }) => address);
  const translated = services.filter(({ forward }) => forward === 'nat').flatMap(serverFamilies);
  const firstIpv6 = prefixes.find(({ address }) => familyOf(address) === 6);

  prefixes.forEach(({ address, length }, index) => {
    const cursor = prefixes.length > 1 ? list.at(index) : list;
    const family = familyOf(address);
    const server = servers.find(
      (each) => familyOf(each) === family && networkAddress(each, length) === address,
    );
    const shared = (each: string): string => networkAddress(each, SHARED_IPV6_BITS);
    if (isLoopback(address)) {
      cursor.error(
        'no server could answer to a loopback address',
        'Use addresses that the servers can reach.',
      );
    } else if (server) {
      cursor.error(
        `${address}/${length} includes the server ${server}`,
        'Use addresses that nothing else has.',
      );
    } else if (family === 6 && firstIpv6 && shared(address) !== shared(firstIpv6.address)) {
      cursor.error(
        `the IPv6 addresses must share their first ${SHARED_IPV6_BITS} bits`,
        `Take them all from ${shared(firstIpv6.address)}/${SHARED_IPV6_BITS}.`,
      );
    } else if (!translated.includes(family)) {
      cursor.warn(`no service reaches an IPv${family} server by "nat", so this is not used.`);
    }
  });
}
