// The token of QUIC-LB draft 07, which nginx-quic-lb makes:
//   unique number (12) ‖ key sequence (1) ‖ AES-128-GCM(body) ‖ tag
//   body = ODCID length ‖ RSCID length ‖ port (2) ‖ ODCID ‖ RSCID ‖ expiry (8)
// In a NEW_TOKEN token both lengths are zero and there is no port.

import { NONCE_LENGTH, TAG_LENGTH, type TokenMessage } from './message.js';
import { MAX_CID_LENGTH, MIN_ODCID_LENGTH } from '../header.js';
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

const BODY_START = NONCE_LENGTH + 1;
const PORT_START = BODY_START + 2;
const ODCID_START = PORT_START + 2;
const RETRY_OVERHEAD = ODCID_START + EXPIRY_LENGTH + TAG_LENGTH;

export class NginxQuicLbLayout implements TokenLayout {
  readonly attempts = 1;

  constructor(private readonly keys: readonly TokenKey[]) {}

  /** The type is encrypted, so only its length tells what a token that will not open was. */
  typeOf(token: Span): TokenType {
    const cidOctets = token.length - RETRY_OVERHEAD;
    return cidOctets >= MIN_ODCID_LENGTH && cidOctets <= 2 * MAX_CID_LENGTH ? 'retry' : 'new-token';
  }

  isOwnRetryToken(token: Span, dcid: Span): boolean {
    return this.typeOf(token) === 'retry' && isMarked(token, 0, dcid);
  }

  compose(message: TokenMessage, type: TokenType, claims: Claims, expiry: number): void {
    const { octets } = message;
    const key = this.keys[0];
    octets[writeUniqueNumber(octets, 0, type, claims)] = key.seq;
    let end = PORT_START;
    if (type === 'retry') {
      octets[BODY_START] = claims.odcid.length;
      octets[BODY_START + 1] = claims.rscid.length;
      octets.writeUInt16BE(claims.port, PORT_START);
      end = claims.rscid.copyTo(octets, claims.odcid.copyTo(octets, ODCID_START));
    } else {
      octets.writeUInt16BE(0, BODY_START);
    }
    message.bodyStart = BODY_START;
    message.bodyEnd = writeExpiry(octets, end, expiry);
    useKey(message, key, 0);
    bindAddressAndPrefix(message, claims.address);
  }

  prepare(message: TokenMessage, token: Span, claims: Claims): TokenFault | undefined {
    if (!loadToken(message, token, BODY_START, 2 + EXPIRY_LENGTH)) return 'malformed';
    const key = findKey(this.keys, message.octets[NONCE_LENGTH]);
    if (key === undefined) return 'unknown-key';
    useKey(message, key, 0);
    bindAddressAndPrefix(message, claims.address);
    return undefined;
  }

  judge({ octets, bodyEnd }: TokenMessage, claims: Claims, now: number): TokenFault | undefined {
    const odcidLength = octets[BODY_START];
    const rscidLength = octets[BODY_START + 1];
    claims.odcid.moveTo(octets, ODCID_START, odcidLength);
    if (odcidLength === 0 && rscidLength === 0)
      return hasExpired(octets, PORT_START, now) ? 'expired' : undefined;

    const rscidStart = ODCID_START + odcidLength;
    const expiryStart = rscidStart + rscidLength;
    if (!isOdcidLength(odcidLength) || expiryStart + EXPIRY_LENGTH > bodyEnd) return 'malformed';
    if (hasExpired(octets, expiryStart, now)) return 'expired';
    if (octets.readUInt16BE(PORT_START) !== claims.port) return 'wrong-port';
    if (rscidLength !== claims.rscid.length || !claims.rscid.isAt(octets, rscidStart)) return 'wrong-rscid';
    return undefined;
  }
}
