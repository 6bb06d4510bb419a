import { Span } from './octets.js';
import { findVersion, QUIC_VERSIONS, type LongPacketType, type QuicVersion } from './version.js';

/** A client pads every datagram that holds an Initial to this size (RFC 9000, section 14.1). */
export const MIN_INITIAL_DATAGRAM = 1200;
/** A client's first DCID is at least this long (RFC 9000, section 7.2). */
export const MIN_ODCID_LENGTH = 8;
export const MAX_CID_LENGTH = 20;
/** Of the AES-GCM tag that ends an Initial or a Retry. */
export const TAG_LENGTH = 16;

export const LONG_HEADER = 0x80;
export const FIXED_BIT = 0x40;

export type Header = ShortHeader | LongHeader;

export interface ShortHeader {
  readonly form: 'short';
  readonly dcid: Buffer;
}

export interface LongHeader {
  readonly form: 'long';
  readonly version: number;
  /** `unknown` in versions other than v1, v2 and draft-29, and in Version Negotiation. */
  readonly type: LongPacketType | 'unknown';
  readonly dcid: Buffer;
  readonly scid: Buffer;
  /** Empty unless the packet is an Initial that carries one. */
  readonly token: Buffer;
}

/**
 * Reads the unprotected fields of a datagram's first packet; they share its memory. A short header
 * does not state the length of its DCID, so the caller does. Undefined if the header is cut short
 * or breaks its version's rules.
 */
export function parseHeader(datagram: Buffer, shortDcidLength = 0): Header | undefined {
  if (datagram.length > shortDcidLength && !(datagram[0] & LONG_HEADER)) {
    return { form: 'short', dcid: datagram.subarray(1, 1 + shortDcidLength) };
  }
  const reader = new LongHeaderReader();
  if (!reader.read(datagram, 0, datagram.length)) return undefined;
  return {
    form: 'long',
    version: reader.versionNumber,
    type: reader.type,
    dcid: reader.dcid.toBuffer(),
    scid: reader.scid.toBuffer(),
    token: reader.token.toBuffer(),
  };
}

/** Reads one long header after another without allocating. Its fields describe the last one read. */
export class LongHeaderReader {
  versionNumber = 0;
  /** Meaningful unless `type` is `unknown`. */
  version: QuicVersion = QUIC_VERSIONS[0];
  type: LongPacketType | 'unknown' = 'unknown';
  readonly dcid = new Span();
  readonly scid = new Span();
  readonly token = new Span();

  /** False unless the octets from `start` to `end` begin with a whole, valid long header. */
  read(buffer: Buffer, start: number, end: number): boolean {
    if (end - start < 7 || !(buffer[start] & LONG_HEADER)) return false;
    const dcidStart = start + 6;
    const scidStart = dcidStart + buffer[dcidStart - 1] + 1;
    if (scidStart > end) return false;
    const scidEnd = scidStart + buffer[scidStart - 1];
    if (scidEnd > end) return false;

    this.versionNumber = buffer.readUInt32BE(start + 1);
    this.dcid.moveTo(buffer, dcidStart, buffer[dcidStart - 1]);
    this.scid.moveTo(buffer, scidStart, buffer[scidStart - 1]);
    this.token.moveTo(buffer, scidEnd, 0);
    this.type = 'unknown';

    const version = findVersion(this.versionNumber);
    if (version === undefined) return true;
    if (this.dcid.length > MAX_CID_LENGTH || this.scid.length > MAX_CID_LENGTH) return false;
    this.version = version;
    this.type = version.packetTypes[(buffer[start] >> 4) & 3];
    return this.type !== 'initial' || this.readToken(buffer, scidEnd, end);
  }

  private readToken(buffer: Buffer, offset: number, end: number): boolean {
    if (offset >= end) return false;
    // A variable-length integer, which need not be in its shortest form.
    const tokenStart = offset + (1 << (buffer[offset] >> 6));
    if (tokenStart > end) return false;
    let length = buffer[offset] & 0x3f;
    for (let i = offset + 1; i < tokenStart; i++) length = length * 256 + buffer[i];
    if (length > end - tokenStart) return false;
    this.token.moveTo(buffer, tokenStart, length);
    return true;
  }
}
