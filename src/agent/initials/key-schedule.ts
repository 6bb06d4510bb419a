// The keys of a client's Initial, as src/quic/initial/keys.ts derives them, but with no object made for any.

import type { OpensslCiphers } from '../../kernel/openssl-ciphers.js';
import type { LongHeaderReader } from '../../quic/header.js';
import { labelInfo } from '../../quic/initial/keys.js';
import { Span } from '../../quic/octets.js';
import { QUIC_VERSIONS, type QuicVersion } from '../../quic/version.js';

const BLOCK_LENGTH = 64;
const DIGEST_WORDS = 8;
const SHA256_START = Int32Array.from([
  0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
]);

// Offsets in the ciphers' memory. OpenSSL may take the state for a whole SHA256_CTX.
const [STATE, BLOCK, SECRET] = [0, 128, 192];
export const [KEY, NONCE, HEADER_KEY, SCHEDULE_END] = [224, 256, 288, 320];

/** An HMAC key, as the states of SHA-256 after its inner and its outer pad. */
type HmacKey = readonly [inner: Int32Array, outer: Int32Array];

type VersionInputs = Record<'key' | 'iv' | 'hp', Span> & { salt: HmacKey };

const newHmacKey = (): HmacKey => [new Int32Array(DIGEST_WORDS), new Int32Array(DIGEST_WORDS)];

/** Uses the ciphers' memory up to SCHEDULE_END. */
export class KeySchedule {
  private readonly memory: Buffer;
  private readonly words: Int32Array;
  private readonly view: DataView;
  private readonly hmacKey = newHmacKey();
  private readonly clientLabel = new Span(labelInfo('client in', 32));
  private readonly versions: readonly VersionInputs[];

  constructor(private readonly ciphers: OpensslCiphers) {
    this.memory = ciphers.memory;
    this.words = new Int32Array(this.memory.buffer);
    this.view = new DataView(this.memory.buffer);
    this.versions = QUIC_VERSIONS.map((version) => this.prepare(version));
  }

  /** Leaves them at KEY, NONCE and HEADER_KEY. */
  derive({ version, dcid }: LongHeaderReader): void {
    const { salt, key, iv, hp } = this.versions[QUIC_VERSIONS.indexOf(version)];
    this.hmac(salt, dcid, SECRET);
    this.hmac(this.keyFromSecret(this.hmacKey), this.clientLabel, SECRET);
    const secret = this.keyFromSecret(this.hmacKey);
    this.hmac(secret, key, KEY);
    this.hmac(secret, iv, NONCE);
    this.hmac(secret, hp, HEADER_KEY);
  }

  private prepare({ initialSalt, keyLabelPrefix }: QuicVersion): VersionInputs {
    const label = (name: string, length: number): Span =>
      new Span(labelInfo(`${keyLabelPrefix} ${name}`, length));
    this.memory.fill(0, SECRET, KEY).set(initialSalt, SECRET);
    return {
      salt: this.keyFromSecret(newHmacKey()),
      key: label('key', 16),
      iv: label('iv', 12),
      hp: label('hp', 16),
    };
  }

  private keyFromSecret(key: HmacKey): HmacKey {
    this.absorbPad(0x36363636, key[0]);
    this.absorbPad(0x5c5c5c5c, key[1]);
    return key;
  }

  private absorbPad(pad: number, state: Int32Array): void {
    const { words } = this;
    for (let i = 0; i < DIGEST_WORDS; i++) {
      words[BLOCK / 4 + i] = words[SECRET / 4 + i] ^ pad;
      words[BLOCK / 4 + DIGEST_WORDS + i] = pad;
    }
    this.compressFrom(SHA256_START);
    for (let i = 0; i < DIGEST_WORDS; i++) state[i] = words[STATE / 4 + i];
  }

  /** For a message that fits in one block with its padding, as every CID and label does. */
  private hmac(key: HmacKey, message: Span, output: number): void {
    this.startLastBlock(message.length);
    message.copyTo(this.memory, BLOCK);
    this.compressFrom(key[0]);
    this.startLastBlock(4 * DIGEST_WORDS);
    this.writeDigest(BLOCK);
    this.compressFrom(key[1]);
    this.writeDigest(output);
  }

  private startLastBlock(length: number): void {
    for (let i = 0; i < BLOCK_LENGTH / 4; i++) this.words[BLOCK / 4 + i] = 0;
    this.memory[BLOCK + length] = 0x80;
    this.view.setUint16(BLOCK + BLOCK_LENGTH - 2, 8 * (BLOCK_LENGTH + length));
  }

  private compressFrom(state: Int32Array): void {
    for (let i = 0; i < DIGEST_WORDS; i++) this.words[STATE / 4 + i] = state[i];
    this.ciphers.compress(STATE, BLOCK);
  }

  private writeDigest(output: number): void {
    for (let i = 0; i < DIGEST_WORDS; i++) this.view.setInt32(output + 4 * i, this.words[STATE / 4 + i]);
  }
}
