import { GcmKey, writeCounterBlock } from './gcm-batch.js';
import { TAG_LENGTH } from './gcm.js';
import { BLOCK, type Ghash } from './ghash.js';
import { MAX_CID_LENGTH } from './header.js';
import type { Span } from './octets.js';
import { QUIC_VERSIONS, type QuicVersion } from './version.js';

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

/**
 * Writes the ODCID with its length, which the integrity tag covers but the wire does not carry,
 * and after it the Retry packet. Returns the end offset.
 */
export function writeRetry(version: QuicVersion, fields: RetryFields, target: Buffer): number {
  const { firstOctet, ghash, mask } = SIGNERS[QUIC_VERSIONS.indexOf(version)];
  let end = fields.odcid.copyWithLengthTo(target, 0);
  target[end] = firstOctet;
  end = target.writeUInt32BE(version.number, end + 1);
  end = fields.dcid.copyWithLengthTo(target, end);
  end = fields.scid.copyWithLengthTo(target, end);
  end = fields.token.copyTo(target, end);
  ghash.update(target, 0, end);
  ghash.finish(end, 0, mask, 0, target, end);
  return end + TAG_LENGTH;
}

interface Signer {
  readonly firstOctet: number;
  readonly ghash: Ghash;
  readonly mask: Buffer;
}

// The tag is AES-GCM of an empty body under a fixed key and nonce, so its AES is done once, here.
const SIGNERS = QUIC_VERSIONS.map((version): Signer => {
  const key = new GcmKey(version.retryKey);
  const counter = Buffer.alloc(BLOCK);
  writeCounterBlock(version.retryNonce, 1, counter, 0);
  return {
    // Long header, fixed bit, type, and four unused bits that are set as in the RFCs' examples.
    firstOctet: 0xcf | (version.packetTypes.indexOf('retry') << 4),
    ghash: key.ghash,
    mask: key.encryptBlocks(counter),
  };
});
