// What the library's `Tokens` needs from node:crypto. The library runs on any system and loads no native code, so
// it cannot share src/kernel/openssl.ts with the agent.

import { createCipheriv, createDecipheriv, createHash, type CipherGCMTypes } from 'node:crypto';
import type { TokenMessage } from './message.js';

const algorithmFor = (key: Buffer): CipherGCMTypes => (key.length === 32 ? 'aes-256-gcm' : 'aes-128-gcm');

export const gcm = {
  seal({ key, nonce, aad, aadLength, octets, bodyStart, bodyEnd }: TokenMessage): void {
    const cipher = createCipheriv(algorithmFor(key), key, nonce).setAAD(aad.subarray(0, aadLength));
    const body = cipher.update(octets.subarray(bodyStart, bodyEnd));
    octets.set(Buffer.concat([body, cipher.final(), cipher.getAuthTag()]), bodyStart);
  },

  /** If the tag is wrong, this returns false and the body is garbage. */
  open({ key, nonce, aad, aadLength, octets, bodyStart, bodyEnd, length }: TokenMessage): boolean {
    const decipher = createDecipheriv(algorithmFor(key), key, nonce).setAAD(aad.subarray(0, aadLength));
    decipher.setAuthTag(octets.subarray(bodyEnd, length));
    octets.set(decipher.update(octets.subarray(bodyStart, bodyEnd)), bodyStart);
    try {
      decipher.final();
      return true;
    } catch {
      return false;
    }
  },
};

export function sha1(message: Buffer, length: number, target: Buffer): void {
  target.set(createHash('sha1').update(message.subarray(0, length)).digest());
}
