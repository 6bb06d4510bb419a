// The SCIDs of Retry packets, made many at a time: each pass of a CID cipher is one AES call for all
// of them. They are those of `retryCid`, which takes a call for each pass of each CID.

import { randomFillSync } from 'node:crypto';
import { aesFor, BLOCK_LENGTH } from './cid/aes.js';
import { retryCid, type CidConfig } from './cid/index.js';
import { copyOctets } from './octets.js';

const POOL_SIZE = 64;

/** Some bits of the octets that follow a CID's first, and where in an AES block they go. */
interface Field {
  readonly start: number;
  readonly blockStart: number;
  /** One mask for each octet. */
  readonly bits: Buffer;
}

/** Lays `input` over `constant`, encrypts that block, and XORs the result into `output`. */
interface Pass {
  readonly constant: Buffer;
  readonly input: Field;
  readonly output: Field;
}

export interface CidSource {
  /** Writes a fresh CID at the start of `target`, and returns its length. */
  writeNext(target: Buffer): number;
}

const blocks = Buffer.alloc(POOL_SIZE * BLOCK_LENGTH);

/** Routable CIDs for one server. */
export class RetryCids implements CidSource {
  private readonly length: number;
  /** What every CID starts with: the first octet and, where it is clear, the server ID. */
  private readonly fixed: Buffer;
  private readonly pool: Buffer;
  private used: number;

  constructor(
    private readonly config: CidConfig,
    private readonly sid: Buffer,
  ) {
    const sample = retryCid(config, sid);
    this.length = sample.length;
    this.fixed = sample.subarray(0, config.key ? 1 : 1 + sid.length);
    this.pool = Buffer.alloc(POOL_SIZE * this.length);
    this.used = this.pool.length;
  }

  writeNext(target: Buffer): number {
    if (this.used === this.pool.length) this.refill();
    this.used += this.length;
    return copyOctets(this.pool, this.used - this.length, this.length, target, 0);
  }

  private refill(): void {
    const { config, sid, fixed, pool, length } = this;
    this.used = 0;
    randomFillSync(pool);
    for (let cid = 0; cid < pool.length; cid += length) copyOctets(fixed, 0, fixed.length, pool, cid);
    if (config.key === undefined) return;

    const nonceFirst = config.encoding === 'three-pass';
    for (let text = 1; text < pool.length; text += length) {
      copyOctets(sid, 0, sid.length, pool, nonceFirst ? text + config.nonceLength : text);
      // Servers count in the lower half of the nonce space, so these CIDs are never theirs.
      pool[nonceFirst ? text : text + sid.length] |= 0x80;
    }
    if (config.encoding === 'single-pass') this.encryptWhole(config.key);
    for (const pass of passesOf(config)) this.apply(config.key, pass);
  }

  private encryptWhole(key: Buffer): void {
    const { pool, length } = this;
    for (let i = 0; i < POOL_SIZE; i++)
      copyOctets(pool, i * length + 1, BLOCK_LENGTH, blocks, i * BLOCK_LENGTH);
    const encrypted = aesFor(key).encrypt(blocks);
    for (let i = 0; i < POOL_SIZE; i++)
      copyOctets(encrypted, i * BLOCK_LENGTH, BLOCK_LENGTH, pool, i * length + 1);
  }

  private apply(key: Buffer, { constant, input, output }: Pass): void {
    blocks.fill(constant);
    for (let n = 0; n < POOL_SIZE; n++) {
      xorMasked(
        this.pool,
        n * this.length + 1 + input.start,
        blocks,
        n * BLOCK_LENGTH + input.blockStart,
        input.bits,
      );
    }
    const masks = aesFor(key).encrypt(blocks);
    for (let n = 0; n < POOL_SIZE; n++) {
      xorMasked(
        masks,
        n * BLOCK_LENGTH + output.blockStart,
        this.pool,
        n * this.length + 1 + output.start,
        output.bits,
      );
    }
  }
}

function xorMasked(source: Buffer, from: number, target: Buffer, to: number, bits: Buffer): void {
  for (let i = 0; i < bits.length; i++) target[to + i] ^= source[from + i] & bits[i];
}

const plans = new WeakMap<CidConfig, readonly Pass[]>();

function passesOf(config: CidConfig): readonly Pass[] {
  let passes = plans.get(config);
  if (passes === undefined) plans.set(config, (passes = planPasses(config)));
  return passes;
}

function planPasses({ encoding, sidLength, nonceLength }: CidConfig): Pass[] {
  if (encoding === 'single-pass') return [];
  if (encoding === 'three-pass') {
    const nonce = field(0, nonceLength);
    const sid = field(nonceLength, sidLength);
    const constant = Buffer.alloc(BLOCK_LENGTH);
    const maskSid = { constant, input: nonce, output: sid };
    return [maskSid, { constant, input: sid, output: nonce }, maskSid];
  }

  const length = sidLength + nonceLength;
  const half = Math.ceil(length / 2);
  const draft11 = encoding === 'four-pass-draft11';
  const left = field(0, half);
  const right = field(length - half, half, draft11 ? BLOCK_LENGTH - half : 0);
  if (length % 2 === 1) {
    left.bits[half - 1] = 0xf0;
    right.bits[0] = 0x0f;
  }
  return [1, 2, 3, 4].map((number) => {
    const odd = number % 2 === 1;
    const constant = Buffer.alloc(BLOCK_LENGTH);
    if (draft11) constant[odd ? BLOCK_LENGTH - 1 : 0] = number;
    else constant.set([length, number], BLOCK_LENGTH - 2);
    return { constant, input: odd ? left : right, output: odd ? right : left };
  });
}

function field(start: number, length: number, blockStart = 0): Field {
  return { start, blockStart, bits: Buffer.alloc(length, 0xff) };
}
