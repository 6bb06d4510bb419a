import type { CidConfig } from '../../quic/cid/config.js';
import { bitMask, BLOCK_LENGTH, blockWith, BODY_BIT_OFFSET, type Recipe } from './recipe.js';

/** The left half lies at the start of a block and the right at its end, with the pass at the other end. */
export function fourPassDraft11Recipe({ sidLength, nonceLength }: CidConfig): Recipe {
  const length = sidLength + nonceLength;
  const bits = 4 * length;
  const left = { offset: 1, mask: bitMask(BLOCK_LENGTH, 0, bits) };
  const right = { offset: 1 + length - BLOCK_LENGTH, mask: bitMask(BLOCK_LENGTH, 128 - bits, bits) };
  const passes = sidLength > nonceLength ? [4, 3, 2, 1] : [4, 3, 2];
  return {
    feistel: { halves: [right, left], tweaks: passes.map((pass) => blockWith(pass % 2 ? 15 : 0, pass)) },
    sidBitOffset: BODY_BIT_OFFSET,
  };
}
