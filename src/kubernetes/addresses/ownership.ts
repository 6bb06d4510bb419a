// Which addresses a Service has, and which it asks for. Pure.

import type { V1Service } from '@kubernetes/client-node';
import { canonicalAddress, familyOf } from '../../config/values/address.js';
import { oncePer } from '../../config/values/once.js';
import { quote } from '../../config/values/text.js';
import { ANNOTATIONS, familiesOf, nameOf } from '../names.js';
import { Problem } from '../problem.js';
import type { Pool } from './pool.js';

/** The `holderOf` each address that has a claim. */
export type Holders = ReadonlyMap<string, string>;

/** NAMESPACE/NAME/UID, as a Service that is deleted and made again is another one. */
export function holderOf(service: V1Service): string {
  return `${nameOf(service)}/${service.metadata?.uid}`;
}

/** What its status shows: at most one address for each of its families, in their order. */
export const publishedAddresses = oncePer((service: V1Service): readonly string[] => {
  const shown = (service.status?.loadBalancer?.ingress ?? []).flatMap(
    ({ ip = '' }) => canonicalAddress(ip) ?? [],
  );
  return familiesOf(service).flatMap((family) => shown.find((address) => familyOf(address) === family) ?? []);
});

/**
 * The published addresses that are really each Service's own. The claim decides. Where the claims have been lost, the
 * oldest Service that shows an address of the pool keeps it.
 */
export function ownedAddresses(
  oldestFirst: readonly V1Service[],
  holders: Holders,
  pool: Pool,
): Map<V1Service, string[]> {
  const taken = new Set<string>();
  return new Map(
    oldestFirst.map((service) => {
      const owned = publishedAddresses(service).filter((address) =>
        holders.has(address)
          ? holders.get(address) === holderOf(service)
          : pool.has(address) && !taken.has(address),
      );
      for (const address of owned) taken.add(address);
      return [service, owned];
    }),
  );
}

/** By family. Throws a Problem. */
export function askedAddresses(service: V1Service): Map<4 | 6, string> {
  const annotation = service.metadata?.annotations?.[ANNOTATIONS.addresses];
  const place = annotation === undefined ? 'spec.loadBalancerIP' : ANNOTATIONS.addresses;
  const asked = new Map<4 | 6, string>();
  for (const word of (annotation ?? service.spec?.loadBalancerIP ?? '').split(/[\s,]+/).filter(Boolean)) {
    const address = canonicalAddress(word);
    const refusal = (cause: string, remedy: string): Problem =>
      new Problem('Invalid', `${place}: ${cause}`, remedy);
    if (!address)
      throw refusal(`${quote(word)} is not an IP address`, 'Write one, or two with a comma between them.');
    const family = familyOf(address);
    if (asked.has(family)) throw refusal(`it has two IPv${family} addresses`, 'Keep one of the two.');
    if (!familiesOf(service).includes(family))
      throw refusal(`${address} is IPv${family}, which the Service lacks`, 'Add that to spec.ipFamilies.');
    asked.set(family, address);
  }
  return asked;
}
