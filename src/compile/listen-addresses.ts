// Flows name their listen address by a slot, which it keeps across reloads.

import type { Service } from '../config/model.js';
import { addressBytes } from '../config/values/address.js';
import type { MapContents } from './contents.js';
import { endpointsOf } from './listeners.js';

/** An address that is no longer served keeps its slot, and its flows their replies, until there are this many such. */
const MOST_RETIRED = 1024;

/** The address in each slot, from slot 1 on. */
export function assignListenAddresses(
  services: readonly Service[],
  localAddresses: readonly string[],
  previous: readonly string[] = [],
): string[] {
  const served = new Set(
    services.flatMap((service) => endpointsOf(service, localAddresses)).map(({ address }) => address),
  );
  const [slots, known] = [[...previous], new Set(previous)];
  const retired = previous.flatMap((address, index) => (served.has(address) ? [] : index));
  for (const address of served) {
    if (known.has(address)) continue;
    slots[(retired.length > MOST_RETIRED ? retired.shift() : undefined) ?? slots.length] = address;
  }
  return slots;
}

export function compileListenAddresses(addresses: readonly string[]): MapContents {
  const raw = Buffer.concat([Buffer.alloc(16), ...addresses.map(addressBytes)]);
  return { struct: 'address', size: 1 + addresses.length, entries: new Map(), raw };
}
