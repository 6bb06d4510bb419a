// What the token formats have in common. A format only lays octets out and judges them; the caller
// runs AES-GCM in between.

import { randomFillSync } from 'node:crypto';
import { MAX_TOKEN_LENGTH, NONCE_LENGTH, TAG_LENGTH, type TokenMessage } from './message.js';
import { MAX_CID_LENGTH, MIN_ODCID_LENGTH } from '../header.js';
import { copyOctets, Span } from '../octets.js';
import type { TokenFormat, TokenKey } from './config.js';

export type TokenType = 'retry' | 'new-token';

export type TokenFault =
  | 'malformed'
  | 'unknown-key'
  /** Altered, or made for another client address or Retry SCID where the tag covers those. */
  | 'not-authentic'
  | 'expired'
  | 'wrong-address'
  | 'wrong-port'
  | 'wrong-rscid';

/** What a token is bound to. */
export class Claims {
  /** The client's: 4 or 16 octets. */
  readonly address = new Span();
  port = 0;
  readonly odcid = new Span();
  /** The SCID of the Retry, and so the DCID of the Initial that brings the token back. */
  readonly rscid = new Span();
}

export interface TokenLayout {
  /** Which type a token is or, where the format encrypts that, appears to be. */
  typeOf(token: Span): TokenType;
  /**
   * Whether a token that does not open is one of our Retry tokens all the same, as opposed to another server's
   * NEW_TOKEN token. Only the first may be refused: a client that brings the second must still get in.
   */
  isOwnRetryToken(token: Span, dcid: Span): boolean;
  /** Lays out a token with its body in the clear, ready to be sealed. `expiry` is in Unix seconds. */
  compose(message: TokenMessage, type: TokenType, claims: Claims, expiry: number): void;
  /** How many keys may have to be tried on one token. */
  readonly attempts: number;
  /** Lays out a received token, ready to be opened. */
  prepare(message: TokenMessage, token: Span, claims: Claims, attempt: number): TokenFault | undefined;
  /** Checks an opened token. Points `claims.odcid` at its ODCID, which is empty in a NEW_TOKEN token. */
  judge(message: TokenMessage, claims: Claims, now: number): TokenFault | undefined;
}

export const EXPIRY_LENGTH = 8;
const CLOCK_SKEW_SECONDS = 2;

/** Decrypts a token into the message, ready to be judged, with the first of the layout's keys that fits. */
export function openToken(
  layout: TokenLayout,
  message: TokenMessage,
  token: Span,
  claims: Claims,
  gcm: { open(message: TokenMessage): boolean },
): TokenFault | undefined {
  for (let attempt = 0; attempt < layout.attempts; attempt++) {
    const fault = layout.prepare(message, token, claims, attempt);
    if (fault || gcm.open(message)) return fault;
  }
  return 'not-authentic';
}

/** Copies a token into the message, unless it is too long or its body is under `minBody` octets. */
export function loadToken(message: TokenMessage, token: Span, bodyStart: number, minBody: number): boolean {
  if (token.length < bodyStart + minBody + TAG_LENGTH || token.length > MAX_TOKEN_LENGTH) return false;
  message.bodyStart = bodyStart;
  message.bodyEnd = token.copyTo(message.octets, 0) - TAG_LENGTH;
  return true;
}

export function findKey(keys: readonly TokenKey[], seq: number): TokenKey | undefined {
  for (const key of keys) {
    if (key.seq === seq) return key;
  }
  return undefined;
}

/** The nonce is the key's IV XOR the token's unique number. */
export function useKey(message: TokenMessage, { key, iv }: TokenKey, numberStart: number): void {
  message.key = key;
  for (let i = 0; i < NONCE_LENGTH; i++) message.nonce[i] = iv[i] ^ message.octets[numberStart + i];
}

/** Starts the associated data: the address padded to 16 octets, then all that precedes the body. */
export function bindAddressAndPrefix(message: TokenMessage, address: Span): void {
  for (let i = address.copyTo(message.aad, 0); i < 16; i++) message.aad[i] = 0;
  message.aadLength = copyOctets(message.octets, 0, message.bodyStart, message.aad, 16);
}

export function isOdcidLength(length: number): boolean {
  return length >= MIN_ODCID_LENGTH && length <= MAX_CID_LENGTH;
}

/** Writes 64 bits in network order, and returns the end offset. */
export function writeExpiry(target: Buffer, offset: number, expiry: number): number {
  target.writeUInt32BE(Math.floor(expiry / 2 ** 32), offset);
  return target.writeUInt32BE(expiry >>> 0, offset + 4);
}

export function hasExpired(source: Buffer, offset: number, now: number): boolean {
  const expiry = source.readUInt32BE(offset) * 2 ** 32 + source.readUInt32BE(offset + 4);
  return now >= expiry + CLOCK_SKEW_SECONDS;
}

const randomPool = Buffer.alloc(1024 * NONCE_LENGTH);
let randomUsed = randomPool.length;

/** Takes random octets from a pool, since each call to the generator costs more than a whole token. */
export function writeRandom(target: Buffer, offset: number, length: number): number {
  if (randomUsed + length > randomPool.length) {
    randomFillSync(randomPool);
    randomUsed = 0;
  }
  randomUsed += length;
  return copyOctets(randomPool, randomUsed - length, length, target, offset);
}

const MARK_LENGTH = 4;

/** Where bpf/balancer/retry/gate.h finds the mark: the start of the unique number, not counting an ODCID in the clear. */
export const MARK_OFFSETS: Readonly<Record<TokenFormat, number>> = {
  'shared-state': 1,
  'no-shared-state': 2,
  'nginx-quic-lb': 0,
  nginx: 0,
};

/**
 * Writes a token's unique number. That of a Retry token starts with the last octets of the Retry's SCID, which are
 * random as well. The client brings that SCID back as its DCID, so they mark the token as ours without a key.
 */
export function writeUniqueNumber(
  target: Buffer,
  offset: number,
  type: TokenType,
  { rscid }: Claims,
): number {
  const marked = type === 'retry' && rscid.length >= MARK_LENGTH ? MARK_LENGTH : 0;
  copyOctets(rscid.buffer, rscid.start + rscid.length - marked, marked, target, offset);
  return writeRandom(target, offset + marked, NONCE_LENGTH - marked);
}

export function isMarked(token: Span, numberStart: number, dcid: Span): boolean {
  if (dcid.length < MARK_LENGTH || token.length < numberStart + NONCE_LENGTH) return false;
  const tail = dcid.start + dcid.length - MARK_LENGTH;
  return token.buffer.readInt32LE(token.start + numberStart) === dcid.buffer.readInt32LE(tail);
}
