import type { CidConfig } from '../../quic/cid/config.js';
import { bitMask, BLOCK_LENGTH, blockWith, BODY_BIT_OFFSET, type Recipe } from './recipe.js';

/** Draft 07: the halves are the nonce and then the SID, and the passes are not numbered. */
export function threePassRecipe({ sidLength, nonceLength }: CidConfig): Recipe {
  const nonce = { offset: 1, mask: bitMask(BLOCK_LENGTH, 0, 8 * nonceLength) };
  const sid = { offset: 1 + nonceLength, mask: bitMask(BLOCK_LENGTH, 0, 8 * sidLength) };
  return {
    feistel: { halves: [nonce, sid], tweaks: [blockWith(0), blockWith(0), blockWith(0)] },
    sidBitOffset: BODY_BIT_OFFSET + 8 * nonceLength,
  };
}
