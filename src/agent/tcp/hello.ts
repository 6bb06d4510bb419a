// Reads a ClientHello from the first segments of a TCP stream, in whatever order they have come.

import { CryptoStream } from '../../quic/initial/crypto-stream.js';
import { readHello, type Hello } from '../../quic/initial/hello-reader.js';

const RECORD_HEADER = 5;
const [HANDSHAKE_RECORD, TLS_MAJOR_VERSION] = [22, 3];

export interface Piece {
  /** Counted from the first octet of the stream. */
  readonly offset: number;
  readonly data: Buffer;
}

export type Reading = Hello | 'incomplete' | 'malformed' | 'not TLS';

const reassembly = new CryptoStream();

/** What has come from the start of the stream on, without a gap. It is valid until the next call. */
export function streamOf(pieces: readonly Piece[]): Buffer {
  if (pieces.length === 1 && pieces[0].offset === 0) return pieces[0].data;
  reassembly.clear();
  for (const { offset, data } of pieces) reassembly.add(offset, data);
  return reassembly.prefix;
}

/** A ClientHello may be cut into several records (RFC 8446, section 5.1). */
export function readTlsStream(stream: Buffer, wantsAlpn: boolean): Reading {
  const fragments: Buffer[] = [];
  let at = 0;
  const mayBeHandshake = (): boolean =>
    (stream.at(at) ?? HANDSHAKE_RECORD) === HANDSHAKE_RECORD &&
    (stream.at(at + 1) ?? TLS_MAJOR_VERSION) === TLS_MAJOR_VERSION;
  if (!mayBeHandshake()) return 'not TLS';
  while (at + RECORD_HEADER <= stream.length && mayBeHandshake()) {
    const start = at + RECORD_HEADER;
    at = start + stream.readUInt16BE(start - 2);
    fragments.push(stream.subarray(start, at));
  }
  const reading = readHello(fragments.length === 1 ? fragments[0] : Buffer.concat(fragments), wantsAlpn);
  return reading === 'incomplete' && !mayBeHandshake() ? 'malformed' : reading;
}
