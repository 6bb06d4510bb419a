// The hash of bpf/lib/hash.h, with which the kernel reads the tables that are built here.

export function mix(value: bigint): bigint {
  const product = BigInt.asUintN(64, value * 0x9e3779b97f4a7c15n);
  return product ^ (product >> 32n);
}

export type Words = readonly [bigint, bigint, bigint];

export function hashWords(seed: bigint, [first, second, third]: Words): bigint {
  return mix(mix(mix(seed ^ first) ^ second) ^ third);
}

/** The two buckets that a key may have in a table of `mask + 1` entries. */
export function bucketsOf(hash: bigint, mask: number): [number, number] {
  const mixed = mix(hash);
  return [Number(mixed & 0xffffffffn) & mask, Number(mixed >> 40n) & mask];
}
