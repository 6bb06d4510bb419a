import { GcmKey, writeCounterBlock } from './gcm-batch.js';
import { TAG_LENGTH } from './gcm.js';
import { BLOCK, type Ghash } from './ghash.js';
import { MAX_CID_LENGTH } from './header.js';
import { Span } from './octets.js';
import { findVersion, QUIC_VERSIONS, type QuicVersion } from './version.js';

export interface RetryFields<Octets = Buffer> {
  /** The DCID of the Initial being answered. */
  readonly odcid: Octets;
  /** The SCID of that Initial. */
  readonly dcid: Octets;
  /** What the client will use as its next DCID. */
  readonly scid: Octets;
  readonly token: Octets;
}

/** The most that `writeRetry` writes besides the token. */
export const RETRY_OVERHEAD = 5 + 3 * (1 + MAX_CID_LENGTH) + TAG_LENGTH;

/** A Retry packet that answers an Initial of that version: v1, v2 or draft-29. */
export function encodeRetry(versionNumber: number, { odcid, dcid, scid, token }: RetryFields): Buffer {
  const version = findVersion(versionNumber);
  if (version === undefined) {
    throw new RangeError(`QUIC version ${versionNumber.toString(16)} has no known Retry format`);
  }
  if ([odcid, dcid, scid].some((cid) => cid.length > MAX_CID_LENGTH)) {
    throw new RangeError(`a connection ID has at most ${MAX_CID_LENGTH} octets`);
  }
  const spans = {
    odcid: new Span(odcid),
    dcid: new Span(dcid),
    scid: new Span(scid),
    token: new Span(token),
  };
  const target = Buffer.alloc(RETRY_OVERHEAD + token.length);
  return target.subarray(1 + odcid.length, writeRetry(version, spans, target));
}

/**
 * Writes the ODCID with its length, which the integrity tag covers but the wire does not carry,
 * and after it the Retry packet. Returns the end offset.
 */
export function writeRetry(version: QuicVersion, fields: RetryFields<Span>, target: Buffer): number {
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
