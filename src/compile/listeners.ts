// The table from address and port to service.

import { addressBytes, familyOf, formatEndpoint, isLoopback, isWildcard } from '../config/address.js';
import type { Endpoint, Service } from '../config/model.js';
import { buildCuckooTable, type CuckooTable } from './cuckoo.js';
import { portInMemory } from './port-filter.js';
import type { PlacedService } from './slots.js';

const LISTENER_LOOPBACK = 0x8000;

/** The addresses that a service answers on, with wildcards spelt out. */
export function endpointsOf(service: Service, localAddresses: readonly string[]): Endpoint[] {
  return service.listen.flatMap(({ address, port }) =>
    isWildcard(address)
      ? localAddresses
          .filter((local) => familyOf(local) === familyOf(address))
          .map((local) => ({ address: local, port }))
      : { address, port },
  );
}

export function compileListeners(
  services: readonly PlacedService[],
  localAddresses: readonly string[],
): CuckooTable {
  const listeners = new Map<string, Endpoint & { slot: number }>();
  // The second round has no wildcards, so an address that a service names wins over another's wildcard.
  for (const addresses of [localAddresses, []]) {
    for (const { service, slot } of services) {
      for (const endpoint of endpointsOf(service, addresses)) {
        listeners.set(formatEndpoint(endpoint), { ...endpoint, slot });
      }
    }
  }

  const keyed = [...listeners.values()].map(({ address, port, slot }) => {
    const octets = addressBytes(address);
    return {
      key: [BigInt(portInMemory(port)), octets.readBigUInt64LE(0), octets.readBigUInt64LE(8)] as const,
      value: { address: octets, port, service: slot | (isLoopback(address) ? LISTENER_LOOPBACK : 0) },
    };
  });
  return buildCuckooTable('listener', keyed);
}
