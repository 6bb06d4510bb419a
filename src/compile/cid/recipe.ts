// How the kernel finds the SID in a CID. It knows no formats: each encoding is a recipe for it.

/** Offsets count from the CID's first octet. */
export interface Recipe {
  /** Decrypt the block that follows the first octet. */
  readonly singlePass?: boolean;
  readonly feistel?: Feistel;
  /** Where the SID lies once any cipher is undone. */
  readonly sidBitOffset: number;
}

/** Each pass encrypts one half, ORed with its tweak, and XORs the result into the other. */
export interface Feistel {
  /** The first pass encrypts the first. */
  readonly halves: readonly [Half, Half];
  readonly tweaks: readonly Buffer[];
}

/** The bits of `mask` in the 16 octets at `offset`, which may lie partly outside the CID. */
export interface Half {
  readonly offset: number;
  readonly mask: Buffer;
}

export const BLOCK_LENGTH = 16;

/** After the first octet. */
export const BODY_BIT_OFFSET = 8;

/** `length` octets with `bitCount` bits set, from bit `firstBit`. */
export function bitMask(length: number, firstBit: number, bitCount: number): Buffer {
  const mask = Buffer.alloc(length);
  for (let bit = firstBit; bit < firstBit + bitCount; bit++) mask[bit >> 3] |= 0x80 >> (bit & 7);
  return mask;
}

/** A block of zeros but for `octets`, at `offset`. */
export function blockWith(offset: number, ...octets: number[]): Buffer {
  const block = Buffer.alloc(BLOCK_LENGTH);
  block.set(octets, offset);
  return block;
}
