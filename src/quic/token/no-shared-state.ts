// The no-shared-state Retry token of draft-ietf-quic-retry-offload:
//   0 (1 bit) ‖ ODCID length (7 bits) ‖ ODCID ‖ data that only the balancer reads
// That data is: key sequence (1) ‖ unique number (12) ‖ AES-128-GCM(expiry (8) ‖ port (2)) ‖ tag.
//
// NEW_TOKEN tokens are the server's own affair, provided that their first bit is set. Those of
// `shared-state` qualify, so the library uses them.

import { NONCE_LENGTH, TAG_LENGTH, type TokenMessage } from './message.js';
import type { Span } from '../octets.js';
import type { TokenKey } from './config.js';
import {
  bindAddressAndPrefix,
  EXPIRY_LENGTH,
  findKey,
  hasExpired,
  isMarked,
  isOdcidLength,
  loadToken,
  useKey,
  writeExpiry,
  writeUniqueNumber,
  type Claims,
  type TokenFault,
  type TokenLayout,
  type TokenType,
} from './layout.js';
import { SharedStateLayout } from './shared-state.js';

const BODY_LENGTH = EXPIRY_LENGTH + 2;

export class NoSharedStateLayout implements TokenLayout {
  readonly attempts = 1;
  private readonly newTokens: SharedStateLayout;

  constructor(private readonly keys: readonly TokenKey[]) {
    this.newTokens = new SharedStateLayout(keys);
  }

  typeOf(token: Span): TokenType {
    return this.newTokens.typeOf(token);
  }

  /** The two lengths and the key's number say as much as the mark, and hold under another DCID too. */
  isOwnRetryToken(token: Span, dcid: Span): boolean {
    const odcidLength = token.buffer[token.start];
    const numberStart = odcidLength + 2;
    if (!isOdcidLength(odcidLength)) return false;
    const fits = token.length === numberStart + NONCE_LENGTH + BODY_LENGTH + TAG_LENGTH;
    if (fits && findKey(this.keys, token.buffer[token.start + numberStart - 1])) return true;
    return isMarked(token, numberStart, dcid);
  }

  compose(message: TokenMessage, type: TokenType, claims: Claims, expiry: number): void {
    if (type === 'new-token') return this.newTokens.compose(message, type, claims, expiry);
    const { octets } = message;
    const key = this.keys[0];
    const seqOffset = claims.odcid.copyWithLengthTo(octets, 0);
    octets[seqOffset] = key.seq;
    message.bodyStart = writeUniqueNumber(octets, seqOffset + 1, type, claims);
    message.bodyEnd = octets.writeUInt16BE(claims.port, writeExpiry(octets, message.bodyStart, expiry));
    bind(message, key, claims);
  }

  prepare(message: TokenMessage, token: Span, claims: Claims): TokenFault | undefined {
    if (this.typeOf(token) === 'new-token') return this.newTokens.prepare(message, token, claims);
    const odcidLength = token.buffer[token.start];
    const seqOffset = 1 + odcidLength;
    const bodyStart = seqOffset + 1 + NONCE_LENGTH;
    if (!isOdcidLength(odcidLength) || !loadToken(message, token, bodyStart, BODY_LENGTH)) return 'malformed';
    const key = findKey(this.keys, message.octets[seqOffset]);
    if (key === undefined) return 'unknown-key';
    bind(message, key, claims);
    return undefined;
  }

  judge(message: TokenMessage, claims: Claims, now: number): TokenFault | undefined {
    const { octets, bodyStart } = message;
    if (!isOdcidLength(octets[0])) return this.newTokens.judge(message, claims, now);
    if (hasExpired(octets, bodyStart, now)) return 'expired';
    if (octets.readUInt16BE(bodyStart + EXPIRY_LENGTH) !== claims.port) return 'wrong-port';
    claims.odcid.moveTo(octets, 1, octets[0]);
    return undefined;
  }
}

/** What a server does with a Retry token: it reads the ODCID, and leaves checking to the balancer. */
export function readClearOdcid(token: Buffer): Buffer | undefined {
  const length = token[0];
  return isOdcidLength(length) && token.length > length ? token.subarray(1, 1 + length) : undefined;
}

function bind(message: TokenMessage, key: TokenKey, claims: Claims): void {
  useKey(message, key, message.bodyStart - NONCE_LENGTH);
  bindAddressAndPrefix(message, claims.address);
  message.aadLength = claims.rscid.copyWithLengthTo(message.aad, message.aadLength);
}
