// GHASH (NIST SP 800-38D), by Shoup's method with one table of 4 KiB for each key. A field element
// is four big-endian words, and its first bit is the coefficient of x^0.

export const BLOCK = 16;

/** x^128 reduced: 1 + x + x^2 + x^7. */
const POLYNOMIAL = 0xe1000000 | 0;

/** What an octet shifted out past x^127 adds to the first word. */
const REDUCTION = Int32Array.from({ length: 256 }, (_, octet) => {
  let word = 0;
  for (let bit = 0; bit < 8; bit++) {
    if (octet & (1 << bit)) word ^= POLYNOMIAL >>> (7 - bit);
  }
  return word;
});

export class Ghash {
  /** H times each polynomial of eight bits. */
  private readonly multiples = new Int32Array(256 * 4);
  private readonly sum = new Int32Array(4);

  /** `h` is the cipher's output for a block of zeros. */
  constructor(h: Buffer) {
    let [a, b, c, d] = [0, 4, 8, 12].map((offset) => h.readInt32BE(offset));
    for (let bit = 0x80; bit > 0; bit >>= 1) {
      for (let octet = 0; octet < 256; octet++) {
        if (octet & bit) [a, b, c, d].forEach((word, i) => (this.multiples[octet * 4 + i] ^= word));
      }
      const carry = d & 1 ? POLYNOMIAL : 0;
      [a, b, c, d] = [(a >>> 1) ^ carry, (b >>> 1) | (a << 31), (c >>> 1) | (b << 31), (d >>> 1) | (c << 31)];
    }
  }

  /** Adds octets to the hash, padded with zeros to whole blocks. */
  update(octets: Buffer, start: number, end: number): void {
    const { sum } = this;
    for (let block = start; block < end; block += BLOCK) {
      if (block + BLOCK <= end) {
        for (let i = 0, at = block; i < 4; i++, at += 4) {
          sum[i] ^= (octets[at] << 24) | (octets[at + 1] << 16) | (octets[at + 2] << 8) | octets[at + 3];
        }
      } else {
        for (let i = 0; block + i < end; i++) sum[i >> 2] ^= octets[block + i] << (24 - 8 * (i & 3));
      }
      this.multiplyByH();
    }
  }

  /** Writes the GCM tag, which is the hash XOR the block at `mask`, and starts afresh. */
  finish(
    aadLength: number,
    bodyLength: number,
    masks: Buffer,
    mask: number,
    target: Buffer,
    offset: number,
  ): void {
    const { sum } = this;
    sum[1] ^= aadLength * 8;
    sum[3] ^= bodyLength * 8;
    this.multiplyByH();
    for (let i = 0; i < BLOCK; i++)
      target[offset + i] = masks[mask + i] ^ (sum[i >> 2] >>> (24 - 8 * (i & 3)));
    sum[0] = sum[1] = sum[2] = sum[3] = 0;
  }

  /** Horner's rule, an octet at a time from the highest power down. */
  private multiplyByH(): void {
    const { sum, multiples } = this;
    let a = 0;
    let b = 0;
    let c = 0;
    let d = 0;
    for (let word = 3; word >= 0; word--) {
      let octets = sum[word];
      for (let i = 0; i < 4; i++, octets >>= 8) {
        const row = (octets & 0xff) << 2;
        const overflow = REDUCTION[d & 0xff];
        d = ((d >>> 8) | (c << 24)) ^ multiples[row + 3];
        c = ((c >>> 8) | (b << 24)) ^ multiples[row + 2];
        b = ((b >>> 8) | (a << 24)) ^ multiples[row + 1];
        a = (a >>> 8) ^ overflow ^ multiples[row];
      }
    }
    sum[0] = a;
    sum[1] = b;
    sum[2] = c;
    sum[3] = d;
  }
}
