import type { CidCipher } from './aes.js';

/** For a server ID and a nonce that fill exactly one block. */
export const singlePass: CidCipher = {
  encrypt: (aes, plaintext) => aes.encrypt(plaintext),
  decrypt: (aes, ciphertext) => aes.decrypt(ciphertext),
};
