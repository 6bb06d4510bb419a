// Writes Retry packets, with their integrity tag (RFC 9001, section 5.8).

import { AesGcm } from '../kernel/openssl.js';
import { MAX_CID_LENGTH, TAG_LENGTH } from '../quic/header.js';
import type { Span } from '../quic/octets.js';
import type { QuicVersion } from '../quic/version.js';

export interface RetryFields {
  /** The DCID of the Initial being answered. */
  readonly odcid: Span;
  /** The SCID of that Initial. */
  readonly dcid: Span;
  /** What the client will use as its next DCID. */
  readonly scid: Span;
  readonly token: Span;
}

/** The most that `writeRetry` writes besides the token. */
export const RETRY_OVERHEAD = 5 + 3 * (1 + MAX_CID_LENGTH) + TAG_LENGTH;

const gcm = new AesGcm();

/**
 * Writes the ODCID with its length, which the integrity tag covers but the wire does not carry,
 * and after it the Retry packet. Returns the end offset.
 */
export function writeRetry(version: QuicVersion, fields: RetryFields, target: Buffer): number {
  let end = fields.odcid.copyWithLengthTo(target, 0);
  // Long header, fixed bit, type, and four unused bits that are set as in the RFCs' examples.
  target[end] = 0xcf | (version.packetTypes.indexOf('retry') << 4);
  end = target.writeUInt32BE(version.number, end + 1);
  end = fields.dcid.copyWithLengthTo(target, end);
  end = fields.scid.copyWithLengthTo(target, end);
  end = fields.token.copyTo(target, end);
  const { retryKey: key, retryNonce: nonce } = version;
  gcm.seal({ key, nonce, aad: target, aadLength: end, octets: target, bodyStart: end, bodyEnd: end });
  return end + TAG_LENGTH;
}
