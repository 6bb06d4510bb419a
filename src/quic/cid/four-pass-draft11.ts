import { type Aes, BLOCK_LENGTH, type CidCipher } from './aes.js';
import { toBigInt, toOctets } from './integers.js';

/** The Feistel network of drafts 11 to 13. Each half keeps to its own end of the AES block. */
export const fourPassDraft11: CidCipher = {
  encrypt: (aes, plaintext) => feistel(aes, plaintext, [1n, 2n, 3n, 4n]),
  decrypt: (aes, ciphertext) => feistel(aes, ciphertext, [4n, 3n, 2n, 1n]),
};

function feistel(aes: Aes, input: Buffer, passes: readonly bigint[]): Buffer {
  const encrypt = (block: bigint): bigint => toBigInt(aes.encrypt(toOctets(block, BLOCK_LENGTH)));
  const halfBits = BigInt(4 * input.length);
  const lowHalf = (1n << halfBits) - 1n;
  const text = toBigInt(input);

  let left = text >> halfBits;
  let right = text & lowHalf;
  for (const pass of passes) {
    if (pass % 2n === 1n) right ^= encrypt((left << (128n - halfBits)) | pass) & lowHalf;
    else left ^= encrypt((pass << 120n) | right) >> (128n - halfBits);
  }
  return toOctets((left << halfBits) | right, input.length);
}
