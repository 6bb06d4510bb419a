import { randomBytes } from 'node:crypto';
import { MAX_CID_LENGTH } from '../header.js';
import { checkLength, encodeCid } from './codec.js';
import { type CidConfig, MIN_NONCE_LENGTH, routableLength } from './config.js';
import { type NonceCounter, NonceSequence, sharedSequence } from './nonces.js';

const ROOMY_NONCE_LENGTH = 8;

/**
 * Issues the CIDs of one server. Generators in one thread never repeat a nonce under one key, and
 * nor do any that share a `counter`; without one, each thread starts at a random nonce.
 */
export class CidGenerator {
  /** The length of every CID, which a server needs to read short headers. */
  readonly length: number;
  readonly #config: CidConfig;
  readonly #sid: Buffer;
  readonly #nonces: NonceSequence;

  constructor(config: CidConfig, sid: Buffer, counter?: NonceCounter) {
    checkLength('server ID', sid, config.sidLength);
    this.#config = withRoomForNonce(config);
    this.#sid = Buffer.from(sid);
    this.#nonces = counter ? new NonceSequence(this.#config, counter) : sharedSequence(this.#config, sid);
    this.length = routableLength(this.#config) + config.extraLength;
  }

  /** @throws NoncesExhaustedError rather than repeat a nonce. */
  next(): Buffer {
    return encodeCid(this.#config, this.#sid, this.#nonces.next(), extraOctets(this.#config));
  }
}

/**
 * The SCID of a Retry, which the server may adopt: as long as the server's own CIDs and, under a
 * key, never one of them. The nonce is random so that no flood of Initials can exhaust it.
 */
export function retryCid(config: CidConfig, sid: Buffer): Buffer {
  const roomy = withRoomForNonce(config);
  const nonce = randomBytes(roomy.nonceLength);
  if (config.key) nonce[0] |= 0x80;
  return encodeCid(roomy, sid, nonce, extraOctets(config));
}

/** The older clear formats route without a nonce, but a server's CIDs still have to differ. */
function withRoomForNonce(config: CidConfig): CidConfig {
  if (config.key || config.nonceLength >= MIN_NONCE_LENGTH) return config;
  const room = MAX_CID_LENGTH - 1 - config.sidLength - config.extraLength;
  return { ...config, nonceLength: Math.min(room, ROOMY_NONCE_LENGTH) };
}

function extraOctets({ extraLength }: CidConfig): Buffer | undefined {
  return extraLength > 0 ? randomBytes(extraLength) : undefined;
}
