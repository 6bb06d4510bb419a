// SHA-1 (FIPS 180-4) of one block. Node's makes a native object for every hash, which doubles the
// cost of an nginx Retry. The input is an address and no secret.

import { Span } from '../octets.js';

const INITIAL = Int32Array.of(0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0);
const schedule = new Int32Array(80);
const digest = new Span(Buffer.alloc(20));

const rotate = (word: number, bits: number): number => (word << bits) | (word >>> (32 - bits));

/** Hashes the first `length` octets, at most 55. The next call overwrites the result. */
export function shortSha1(input: Buffer, length: number): Span {
  for (let t = 0; t < 15; t++) schedule[t] = 0;
  for (let i = 0; i <= length; i++) schedule[i >> 2] |= (i < length ? input[i] : 0x80) << (24 - 8 * (i & 3));
  schedule[15] = length * 8;
  for (let t = 16; t < 80; t++) {
    schedule[t] = rotate(schedule[t - 3] ^ schedule[t - 8] ^ schedule[t - 14] ^ schedule[t - 16], 1);
  }

  let a = INITIAL[0];
  let b = INITIAL[1];
  let c = INITIAL[2];
  let d = INITIAL[3];
  let e = INITIAL[4];
  for (let t = 0; t < 80; t++) {
    const next = (rotate(a, 5) + mix(t, b, c, d) + e + schedule[t]) | 0;
    e = d;
    d = c;
    c = rotate(b, 30);
    b = a;
    a = next;
  }
  digest.buffer.writeInt32BE((INITIAL[0] + a) | 0, 0);
  digest.buffer.writeInt32BE((INITIAL[1] + b) | 0, 4);
  digest.buffer.writeInt32BE((INITIAL[2] + c) | 0, 8);
  digest.buffer.writeInt32BE((INITIAL[3] + d) | 0, 12);
  digest.buffer.writeInt32BE((INITIAL[4] + e) | 0, 16);
  return digest;
}

/** The function and the constant of round `t`. */
function mix(t: number, b: number, c: number, d: number): number {
  if (t < 20) return (((b & c) | (~b & d)) + 0x5a827999) | 0;
  if (t < 40) return ((b ^ c ^ d) + 0x6ed9eba1) | 0;
  if (t < 60) return (((b & c) | (b & d) | (c & d)) + (0x8f1bbcdc | 0)) | 0;
  return ((b ^ c ^ d) + (0xca62c1d6 | 0)) | 0;
}
