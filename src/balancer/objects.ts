// The prebuilt BPF objects, and the layouts that they describe.

import { fileURLToPath } from 'node:url';
import { BpfObject } from '../kernel/bpf-object.js';
import type { Btf } from '../kernel/btf.js';

/** The caller closes it. */
export function openObject(name: string): BpfObject {
  return BpfObject.open(fileURLToPath(new URL(`../../dist/bpf/${name}.bpf.o`, import.meta.url)));
}

let btf: Btf | undefined;

/** The types of bpf/shared.h. */
export function layouts(): Btf {
  if (!btf) {
    const object = openObject('balancer');
    btf = object.btf;
    object.close();
  }
  return btf;
}

/** The value of one enumerator, such as `enumerator('limit', 'MAX_QUEUES')`. */
export function enumerator(type: string, name: string): number {
  const value = layouts().enum(type).get(name);
  if (value === undefined) throw new Error(`enum ${type} has no ${name}.`);
  return value;
}

let featureBits: Map<string, number> | undefined;

/** The bit of `enum feature` with this name in lower case. */
export function featureBit(name: string): number {
  featureBits ??= layouts().enum('feature');
  return featureBits.get(`FEATURE_${name.toUpperCase()}`) ?? NaN;
}
