// The twin of bpf/hash.h.

function stir(value: bigint): bigint {
  const product = BigInt.asUintN(64, value * 0x9e3779b97f4a7c15n);
  return product ^ (product >> 32n);
}

export type Words = readonly [bigint, bigint, bigint];

export function hashWords(seed: bigint, [first, second, third]: Words): bigint {
  return stir(stir(stir(seed ^ first) ^ second) ^ third);
}

/** The two places that a key may have in a table of `mask + 1` entries. */
export function placesOf(hash: bigint, mask: number): [number, number] {
  const stirred = stir(hash);
  return [Number(stirred & 0xffffffffn) & mask, Number(stirred >> 40n) & mask];
}
