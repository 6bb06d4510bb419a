// The table from address and port to service.

import { addressBytes, familyOf, formatEndpoint, isLoopback, isWildcard } from '../config/values/address.js';
import type { Endpoint, Listener, Service } from '../config/model.js';
import { PortGroups } from '../config/values/ports.js';
import { buildCuckooTable, type CuckooTable } from './cuckoo.js';
import { portInMemory } from './port-filter.js';
import type { SlottedService } from './slots.js';

const LISTENER_LOOPBACK = 0x8000;

/** The addresses that a service answers on, with wildcards spelt out. */
export function endpointsOf(service: Service, localAddresses: readonly string[]): Listener[] {
  return service.listen.flatMap((listener) =>
    isWildcard(listener.address)
      ? localAddresses
          .filter((local) => familyOf(local) === familyOf(listener.address))
          .map((address) => ({ ...listener, address }))
      : listener,
  );
}

export function compileListeners(
  services: readonly SlottedService[],
  localAddresses: readonly string[],
  listenAddresses: readonly string[],
): CuckooTable {
  const addressSlots = new Map(listenAddresses.map((address, index) => [address, index + 1]));
  const listeners = new Map<string, Endpoint & { slot: number }>();
  const groups = new PortGroups(services.flatMap(({ service }) => service.listen));
  // The second round has no wildcards, so an address that a service names wins over another's wildcard.
  for (const addresses of [localAddresses, []]) {
    for (const { service, slot } of services) {
      for (const listener of endpointsOf(service, addresses)) {
        const { address } = listener;
        for (const port of groups.of(listener))
          listeners.set(formatEndpoint({ address, port }), { address, port, slot });
      }
    }
  }

  const keyed = [...listeners.values()].map(({ address, port, slot }) => {
    const octets = addressBytes(address);
    return {
      key: [BigInt(portInMemory(port)), octets.readBigUInt64LE(0), octets.readBigUInt64LE(8)] as const,
      value: {
        address: octets,
        port,
        service: slot | (isLoopback(address) ? LISTENER_LOOPBACK : 0),
        address_slot: addressSlots.get(address),
      },
    };
  });
  return buildCuckooTable('listener', keyed);
}
