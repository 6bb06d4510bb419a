// The structs and enums that the balancer's BPF object describes.

import type { Btf } from '../kernel/bpf/btf.js';
import { typesOf } from '../loader/objects.js';

let btf: Btf | undefined;

/** The types of bpf/balancer/layouts/. */
export function layouts(): Btf {
  return (btf ??= typesOf('balancer'));
}

const enums = new Map<string, ReadonlyMap<string, number>>();

/** The value of one enumerator, such as `enumerator('limit', 'MAX_QUEUES')`. */
export function enumerator(type: string, name: string): number {
  if (!enums.has(type)) enums.set(type, layouts().enum(type));
  const value = enums.get(type)?.get(name);
  if (value === undefined) throw new Error(`enum ${type} has no ${name}.`);
  return value;
}

let featureBits: Map<string, number> | undefined;

/** The bit of `enum feature` with this name in lower case. */
export function featureBit(name: string): number {
  featureBits ??= layouts().enum('feature');
  return featureBits.get(`FEATURE_${name.toUpperCase()}`) ?? NaN;
}
