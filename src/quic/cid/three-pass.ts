import { type Aes, BLOCK_LENGTH, type CidCipher } from './aes.js';

/** The stream cipher of draft 07, which puts the nonce first. The passes are their own inverse. */
export const threePass: CidCipher = {
  encrypt(aes, plaintext, sidLength) {
    const { sid, nonce } = passes(aes, plaintext.subarray(0, sidLength), plaintext.subarray(sidLength));
    return Buffer.concat([nonce, sid]);
  },
  decrypt(aes, ciphertext, sidLength) {
    const { sid, nonce } = passes(aes, ciphertext.subarray(-sidLength), ciphertext.subarray(0, -sidLength));
    return Buffer.concat([sid, nonce]);
  },
};

function passes(aes: Aes, sidIn: Buffer, nonceIn: Buffer): { sid: Buffer; nonce: Buffer } {
  const intermediate = masked(aes, sidIn, nonceIn);
  const nonce = masked(aes, nonceIn, intermediate);
  return { sid: masked(aes, intermediate, nonce), nonce };
}

function masked(aes: Aes, field: Buffer, other: Buffer): Buffer {
  const mask = aes.encrypt(Buffer.concat([other], BLOCK_LENGTH));
  return Buffer.from(field.map((octet, i) => octet ^ mask[i]));
}
