import { type Aes, BLOCK_LENGTH, type CidCipher } from './aes.js';

/** The Feistel network of the current QUIC-LB draft. */
export const fourPass: CidCipher = {
  encrypt: (aes, plaintext) => feistel(aes, plaintext, [1, 2, 3, 4]),
  decrypt: (aes, ciphertext) => feistel(aes, ciphertext, [4, 3, 2, 1]),
};

/** Odd passes change the right half, even ones the left. At an odd length the halves share an octet. */
export function feistel(aes: Aes, input: Buffer, passes: readonly number[]): Buffer {
  const text = Buffer.from(input);
  const halfLength = Math.ceil(text.length / 2);
  const rightStart = text.length - halfLength;
  const shared = text.length % 2 === 1;
  const leftBits = (i: number): number => (shared && i === halfLength - 1 ? 0xf0 : 0xff);
  const rightBits = (i: number): number => (shared && i === 0 ? 0x0f : 0xff);

  const block = Buffer.alloc(BLOCK_LENGTH);
  block[14] = text.length;
  for (const pass of passes) {
    block[15] = pass;
    if (pass % 2 === 1) {
      for (let i = 0; i < halfLength; i++) block[i] = text[i] & leftBits(i);
      const mask = aes.encrypt(block);
      for (let i = 0; i < halfLength; i++) text[rightStart + i] ^= mask[i] & rightBits(i);
    } else {
      for (let i = 0; i < halfLength; i++) block[i] = text[rightStart + i] & rightBits(i);
      const mask = aes.encrypt(block);
      for (let i = 0; i < halfLength; i++) text[i] ^= mask[i] & leftBits(i);
    }
  }
  return text;
}
