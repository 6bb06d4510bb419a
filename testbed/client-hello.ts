// First flights of QUIC clients, for tests and benchmarks of routing by name.

import { randomBytes } from 'node:crypto';
import { cryptoFrame } from '../src/quic/initial/frames.js';
import { initialKeys } from '../src/protection/keys.js';
import { sealInitial } from '../src/protection/initial.js';
import { QUIC_VERSIONS, type QuicVersion } from '../src/quic/version.js';

const KEY_SHARE = 51;
/** Of an X25519MLKEM768 key share, which is what makes today's ClientHellos span two Initials. */
export const POST_QUANTUM_SHARE = 1216;

export interface Connection {
  readonly version: QuicVersion;
  readonly dcid: Buffer;
  readonly scid: Buffer;
  readonly token: Buffer;
}

export function newConnection(fields: Partial<Connection> = {}): Connection {
  return {
    version: QUIC_VERSIONS[0],
    dcid: randomBytes(8),
    scid: randomBytes(8),
    token: Buffer.alloc(0),
    ...fields,
  };
}

function prefixed(size: number, ...parts: Buffer[]): Buffer {
  const body = Buffer.concat(parts);
  return Buffer.concat([Buffer.from(body.length.toString(16).padStart(2 * size, '0'), 'hex'), body]);
}

export function extension(type: number, body: Buffer): Buffer {
  return Buffer.concat([Buffer.of(type >> 8, type & 0xff), prefixed(2, body)]);
}

export function nameExtension(name: string): Buffer {
  return extension(0, prefixed(2, Buffer.of(0), prefixed(2, Buffer.from(name, 'latin1'))));
}

export function alpnExtension(protocols: readonly string[]): Buffer {
  return extension(16, prefixed(2, ...protocols.map((each) => prefixed(1, Buffer.from(each, 'latin1')))));
}

export function helloWith(extensions: readonly Buffer[], sessionId: Buffer = Buffer.alloc(0)): Buffer {
  const start = [Buffer.of(3, 3), Buffer.alloc(32, 0x5a), prefixed(1, sessionId)];
  const ciphers = [prefixed(2, Buffer.of(0x13, 1)), prefixed(1, Buffer.of(0))];
  return Buffer.concat([Buffer.of(1), prefixed(3, ...start, ...ciphers, prefixed(2, ...extensions))]);
}

/** The name comes last, after a key share of this size, so that all the Initials are needed to find it. */
export function helloFor(name: string | undefined, shareSize = 32, alpn: readonly string[] = ['h3']): Buffer {
  const named = name === undefined ? [] : [nameExtension(name)];
  return helloWith([extension(KEY_SHARE, Buffer.alloc(shareSize, 1)), alpnExtension(alpn), ...named]);
}

export function initialWith(
  connection: Connection,
  packetNumber: number,
  payload: Buffer,
  minLength = 1200,
): Buffer {
  const keys = initialKeys(connection.version, connection.dcid, 'client');
  return sealInitial({ ...connection, packetNumber, payload }, keys, minLength);
}

/** The ClientHello in order, in as many datagrams as it takes. */
export function initialsOf(hello: Buffer, connection: Connection = newConnection()): Buffer[] {
  const room = 1100 - connection.token.length;
  return Array.from({ length: Math.ceil(hello.length / room) }, (_, index) =>
    initialWith(
      connection,
      index,
      cryptoFrame(index * room, hello.subarray(index * room, (index + 1) * room)),
    ),
  );
}

/** A 0-RTT packet. Only the server could tell that its payload is noise. */
export function earlyDataOf({ version, dcid, scid }: Connection): Buffer {
  const start = Buffer.alloc(5, 0xc0 | (version.packetTypes.indexOf('0-rtt') << 4));
  start.writeUInt32BE(version.number, 1);
  return Buffer.concat([start, prefixed(1, dcid), prefixed(1, scid), prefixed(1, randomBytes(60))]);
}

/** For TCP: the ClientHello in TLS records of at most this size. */
export function recordsOf(hello: Buffer, size = 16_384): Buffer {
  const records = Array.from({ length: Math.ceil(hello.length / size) }, (_, index) => [
    Buffer.of(22, 3, 1),
    prefixed(2, hello.subarray(index * size, (index + 1) * size)),
  ]);
  return Buffer.concat(records.flat());
}
