// Calls the OpenSSL that Node itself runs on. Its low-level functions keep their state in our memory, so a short
// message costs a fraction of what it does through node:crypto.

import { addressOf, type Pointer } from './ffi.js';
import { libcFunction } from './libc.js';

type Hash = (input: Buffer, length: number, output: Buffer) => void;
type Update = (state: Pointer, input: Buffer, length: number) => void;

// OpenSSL keeps the size of its GCM state to itself. This is several times what any version has needed.
const GCM_STATE_SIZE = 2048;
const AES_KEY_SIZE = 256;
const SHA1_STATE_SIZE = 128;
const TAG_LENGTH = 16;

const findSymbol = libcFunction<(library: null, name: string) => Pointer | null>(
  'void *dlsym(void *, const char *)',
);
const expandKey = libcFunction<(key: Buffer, bits: number, schedule: Pointer) => number>(
  'int AES_set_encrypt_key(const void *, int, void *)',
);
const gcmInit = libcFunction<(state: Pointer, schedule: Pointer, cipher: Pointer | null) => void>(
  'void CRYPTO_gcm128_init(void *, void *, void *)',
);
const gcmStart = libcFunction<Update>('void CRYPTO_gcm128_setiv(void *, const void *, size_t)');
const gcmAdd = libcFunction<Update>('int CRYPTO_gcm128_aad(void *, const void *, size_t)');
const gcmTag = libcFunction<Update>('void CRYPTO_gcm128_tag(void *, void *, size_t)');
const sha1Start = libcFunction<(state: Buffer) => number>('int SHA1_Init(void *)');
const sha1Add = libcFunction<(state: Buffer, input: Buffer, length: number) => number>(
  'int SHA1_Update(void *, const void *, size_t)',
);
const sha1End = libcFunction<(output: Buffer, state: Buffer) => number>('int SHA1_Final(void *, void *)');

const sha1State = Buffer.alloc(SHA1_STATE_SIZE);

function sha1(input: Buffer, length: number, output: Buffer): void {
  sha1Start(sha1State);
  sha1Add(sha1State, input, length);
  sha1End(output, sha1State);
}

/**
 * OpenSSL's GHASH uses the processor's carry-less multiplication, which takes constant time. Its plain AES does
 * not, and runs only here: each message starts from a copy of the state that the nonce left.
 */
class Gmac {
  // The state, its copy and the key schedule. OpenSSL points into this, so it lives as long as the object.
  private readonly memory = Buffer.from(new ArrayBuffer(2 * GCM_STATE_SIZE + AES_KEY_SIZE));
  private readonly state = addressOf(this.memory);

  constructor(key: Buffer, nonce: Buffer) {
    const schedule = this.state + BigInt(2 * GCM_STATE_SIZE);
    expandKey(key, 8 * key.length, schedule);
    gcmInit(this.state, schedule, findSymbol(null, 'AES_encrypt'));
    gcmStart(this.state, nonce, nonce.length);
    this.memory.copyWithin(GCM_STATE_SIZE, 0, GCM_STATE_SIZE);
  }

  readonly hash: Hash = (input, length, output) => {
    this.memory.copyWithin(0, GCM_STATE_SIZE, 2 * GCM_STATE_SIZE);
    gcmAdd(this.state, input, length);
    gcmTag(this.state, output, TAG_LENGTH);
  };
}

/** Undefined where Node was built with a library that lacks these functions. */
export function opensslPrimitives(): { sha1: Hash; gmac(key: Buffer, nonce: Buffer): Hash } | undefined {
  const available = ['AES_encrypt', 'CRYPTO_gcm128_init', 'SHA1_Init'].every((name) =>
    findSymbol(null, name),
  );
  return available ? { sha1, gmac: (key, nonce) => new Gmac(key, nonce).hash } : undefined;
}
