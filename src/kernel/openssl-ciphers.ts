// SHA-256 and AES-128 from Node's own OpenSSL, for keys that change with every packet. All data lies in one
// buffer, and is named by its offset there, so that a call makes no object.

import { addressOf, type Pointer } from './ffi.js';
import { libcFunction } from './libc.js';

const AES_KEY_SIZE = 256;
const TAG_LENGTH = 16;
const EVP_CTRL_GCM_GET_TAG = 0x10;
const EVP_CTRL_GCM_SET_TAG = 0x11;
const [DECRYPT, ENCRYPT] = [0, 1];

const findSymbol = libcFunction<(library: null, name: string) => Pointer | null>(
  'void *dlsym(void *, const char *)',
);
const sha256Transform = libcFunction<(state: Pointer, block: Pointer) => void>(
  'void SHA256_Transform(void *, const void *)',
);
const expandKey = libcFunction<(key: Pointer, bits: number, schedule: Pointer) => number>(
  'int AES_set_encrypt_key(const void *, int, void *)',
);
const encryptBlock = libcFunction<(input: Pointer, output: Pointer, schedule: Pointer) => void>(
  'void AES_encrypt(const void *, void *, const void *)',
);
const newContext = libcFunction<() => Pointer>('void *EVP_CIPHER_CTX_new()');
const aes128Gcm = libcFunction<() => Pointer>('void *EVP_aes_128_gcm()');
const cipherStart = libcFunction<
  (
    context: Pointer,
    cipher: Pointer | null,
    engine: null,
    key: Pointer | null,
    nonce: Pointer | null,
    direction: number,
  ) => number
>('int EVP_CipherInit_ex(void *, const void *, void *, const void *, const void *, int)');
const cipherAdd = libcFunction<
  (context: Pointer, output: Pointer | null, written: Pointer, input: Pointer, length: number) => number
>('int EVP_CipherUpdate(void *, void *, void *, const void *, int)');
const cipherEnd = libcFunction<(context: Pointer, output: Pointer, written: Pointer) => number>(
  'int EVP_CipherFinal_ex(void *, void *, void *)',
);
const control = libcFunction<(context: Pointer, command: number, length: number, data: Pointer) => number>(
  'int EVP_CIPHER_CTX_ctrl(void *, int, int, void *)',
);

/** Make one for a thread and keep it: its OpenSSL context is never freed. The caller keeps offsets in bounds. */
export class OpensslCiphers {
  readonly memory: Buffer;
  private readonly base: Pointer;
  /** Room for OpenSSL's own results, after the caller's. */
  private readonly scratch: Pointer;
  private readonly context = newContext();
  private readonly pointers: Pointer[];

  /** False where Node was built with a library that lacks these functions. */
  static get available(): boolean {
    return ['SHA256_Transform', 'AES_encrypt', 'EVP_aes_128_gcm'].every((name) => findSymbol(null, name));
  }

  constructor(size: number) {
    this.memory = Buffer.from(new ArrayBuffer(size + AES_KEY_SIZE));
    this.base = addressOf(this.memory);
    this.scratch = this.base + BigInt(size);
    this.pointers = new Array<Pointer>(size);
    cipherStart(this.context, aes128Gcm(), null, null, null, DECRYPT);
  }

  /** Runs SHA-256's compression function on a block of 64 octets. The state is eight native words. */
  compress(state: number, block: number): void {
    sha256Transform(this.at(state), this.at(block));
  }

  /** This is not constant in time, so the key must be no secret. */
  encryptBlock(key: number, input: number, output: number): void {
    expandKey(this.at(key), 128, this.scratch);
    encryptBlock(this.at(input), this.at(output), this.scratch);
  }

  /** Decrypts in place. Associated data lies from `start` to `body`, and the tag ends at `end`. */
  openGcm(key: number, nonce: number, start: number, body: number, end: number): boolean {
    const { context, scratch } = this;
    const tag = end - TAG_LENGTH;
    return (
      this.crypt(DECRYPT, key, nonce, start, body, tag) &&
      control(context, EVP_CTRL_GCM_SET_TAG, TAG_LENGTH, this.at(tag)) === 1 &&
      cipherEnd(context, scratch, scratch) === 1
    );
  }

  /** The reverse of `openGcm`. */
  sealGcm(key: number, nonce: number, start: number, body: number, end: number): boolean {
    const { context, scratch } = this;
    const tag = end - TAG_LENGTH;
    return (
      this.crypt(ENCRYPT, key, nonce, start, body, tag) &&
      cipherEnd(context, scratch, scratch) === 1 &&
      control(context, EVP_CTRL_GCM_GET_TAG, TAG_LENGTH, this.at(tag)) === 1
    );
  }

  private crypt(
    direction: number,
    key: number,
    nonce: number,
    start: number,
    body: number,
    tag: number,
  ): boolean {
    const { context, scratch } = this;
    return (
      cipherStart(context, null, null, this.at(key), this.at(nonce), direction) === 1 &&
      cipherAdd(context, null, scratch, this.at(start), body - start) === 1 &&
      cipherAdd(context, this.at(body), scratch, this.at(body), tag - body) === 1
    );
  }

  private at(offset: number): Pointer {
    return (this.pointers[offset] ??= this.base + BigInt(offset));
  }
}
