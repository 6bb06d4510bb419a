import type { CidConfig } from '../../quic/cid/config.js';
import { bitMask, BLOCK_LENGTH, blockWith, BODY_BIT_OFFSET, type Recipe } from './recipe.js';

/** With an odd length the halves share an octet, and each has four of its bits. */
export function fourPassRecipe({ sidLength, nonceLength }: CidConfig): Recipe {
  const length = sidLength + nonceLength;
  const left = { offset: 1, mask: bitMask(BLOCK_LENGTH, 0, 4 * length) };
  const right = { offset: 1 + (length >> 1), mask: bitMask(BLOCK_LENGTH, 4 * (length % 2), 4 * length) };
  // The last pass recovers only the right half, which holds no SID unless that is the longer field.
  const passes = sidLength > nonceLength ? [4, 3, 2, 1] : [4, 3, 2];
  return {
    feistel: { halves: [right, left], tweaks: passes.map((pass) => blockWith(14, length, pass)) },
    sidBitOffset: BODY_BIT_OFFSET,
  };
}
