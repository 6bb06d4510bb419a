// The shared-state token of draft-ietf-quic-retry-offload:
//   type (1 bit) ‖ key sequence (7 bits) ‖ unique number (12) ‖ AES-128-GCM(body) ‖ tag
//   body = expiry (8), then in a Retry token ODCID length ‖ ODCID ‖ port (2), then a server's own data

import { NONCE_LENGTH, type TokenMessage } from './message.js';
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

const NEW_TOKEN_BIT = 0x80;
const BODY_START = 1 + NONCE_LENGTH;

export class SharedStateLayout implements TokenLayout {
  readonly attempts = 1;

  constructor(private readonly keys: readonly TokenKey[]) {}

  typeOf(token: Span): TokenType {
    return token.buffer[token.start] & NEW_TOKEN_BIT ? 'new-token' : 'retry';
  }

  isOwnRetryToken(token: Span, dcid: Span): boolean {
    return this.typeOf(token) === 'retry' && isMarked(token, 1, dcid);
  }

  compose(message: TokenMessage, type: TokenType, claims: Claims, expiry: number): void {
    const { octets } = message;
    const key = this.keys[0];
    octets[0] = type === 'retry' ? key.seq : key.seq | NEW_TOKEN_BIT;
    message.bodyStart = writeUniqueNumber(octets, 1, type, claims);
    let end = writeExpiry(octets, BODY_START, expiry);
    if (type === 'retry') {
      end = claims.odcid.copyWithLengthTo(octets, end);
      end = octets.writeUInt16BE(claims.port, end);
    }
    message.bodyEnd = end;
    bind(message, key, claims);
  }

  prepare(message: TokenMessage, token: Span, claims: Claims): TokenFault | undefined {
    if (!loadToken(message, token, BODY_START, EXPIRY_LENGTH)) return 'malformed';
    const key = findKey(this.keys, message.octets[0] & ~NEW_TOKEN_BIT);
    if (key === undefined) return 'unknown-key';
    bind(message, key, claims);
    return undefined;
  }

  judge({ octets, bodyEnd }: TokenMessage, claims: Claims, now: number): TokenFault | undefined {
    if (hasExpired(octets, BODY_START, now)) return 'expired';
    if (octets[0] & NEW_TOKEN_BIT) {
      claims.odcid.length = 0;
      return undefined;
    }
    const odcidStart = BODY_START + EXPIRY_LENGTH + 1;
    const odcidLength = octets[odcidStart - 1];
    if (!isOdcidLength(odcidLength) || odcidStart + odcidLength + 2 > bodyEnd) return 'malformed';
    if (octets.readUInt16BE(odcidStart + odcidLength) !== claims.port) return 'wrong-port';
    claims.odcid.moveTo(octets, odcidStart, odcidLength);
    return undefined;
  }
}

function bind(message: TokenMessage, key: TokenKey, claims: Claims): void {
  useKey(message, key, 1);
  bindAddressAndPrefix(message, claims.address);
  if (!(message.octets[0] & NEW_TOKEN_BIT)) {
    message.aadLength = claims.rscid.copyWithLengthTo(message.aad, message.aadLength);
  }
}
