// Reads the transport parameters that follow a ServerHello, under the handshake's keys (RFC 8446, section 7.1;
// RFC 9001, section 8.2). Only they show whether the server has understood a Retry token.

import { createHash, createPublicKey, diffieHellman, generateKeyPairSync } from 'node:crypto';
import { HmacSha256 } from '../kernel/openssl.js';
import { LongHeaderReader } from '../quic/header.js';
import { QUIC_VERSIONS } from '../quic/version.js';
import { CryptoStream } from '../quic/initial/crypto-stream.js';
import { readFrames } from '../quic/initial/frames.js';
import { label, packetKeys, SECRET_LENGTH, type PacketKeys } from './keys.js';
import { unprotect } from './initial.js';
import { EXTENSION, MESSAGE_HEADER } from '../quic/initial/tls.js';
import { Cursor } from '../quic/initial/wire.js';

export const ORIGINAL_DESTINATION_CID = 0x00;
export const RETRY_SOURCE_CID = 0x10;

/** Of a ServerHello without a session: the version, the random, the cipher suite and two empty fields. */
const HELLO_FIELDS = 38;

const hmac = new HmacSha256();

export interface ServerFlight {
  readonly clientHello: Buffer;
  readonly serverHello: Buffer;
  /** All that the server has sent. */
  readonly datagrams: readonly Buffer[];
}

/** The client's half of one QUIC v1 handshake. It verifies no certificate. */
export class KeyExchange {
  private readonly pair = generateKeyPairSync('x25519');
  /** For the ClientHello. */
  readonly keyShare = Buffer.from(this.pair.publicKey.export({ format: 'jwk' }).x ?? '', 'base64url');

  /** By their numbers. Undefined until they have all come, or if the server wants another kind of key. */
  serverParameters(flight: ServerFlight): Map<number, Buffer> | undefined {
    const keys = this.serverKeys(flight);
    if (!keys) return undefined;
    const stream = new CryptoStream();
    for (const payload of flight.datagrams.flatMap((datagram) => handshakePayloads(datagram, keys))) {
      for (const frame of readFrames(payload) ?? [])
        if (frame.type === 'crypto') stream.add(frame.offset, frame.data);
    }
    // EncryptedExtensions is the first message.
    const extension = findExtension(stream.prefix, MESSAGE_HEADER, EXTENSION.transportParameters);
    if (!extension) return undefined;
    const parameters = new Map<number, Buffer>();
    for (const cursor = new Cursor(extension); !cursor.atEnd;)
      parameters.set(cursor.varint(), cursor.octets(cursor.varint()));
    return parameters;
  }

  private serverKeys({ clientHello, serverHello }: ServerFlight): PacketKeys | undefined {
    // After the group and the key's length.
    const share = findExtension(serverHello, MESSAGE_HEADER + HELLO_FIELDS, EXTENSION.keyShare)?.subarray(4);
    const shared = share && this.agreeWith(share);
    if (!shared) return undefined;
    const zeros = Buffer.alloc(SECRET_LENGTH);
    const salt = hmac.sign(hmac.sign(zeros, zeros), label('derived', SECRET_LENGTH, sha256()));
    const traffic = label('s hs traffic', SECRET_LENGTH, sha256(clientHello, serverHello));
    return packetKeys(QUIC_VERSIONS[0], hmac.sign(hmac.sign(salt, shared), traffic));
  }

  private agreeWith(share: Buffer): Buffer | undefined {
    const key = { kty: 'OKP', crv: 'X25519', x: share.toString('base64url') };
    try {
      return diffieHellman({
        privateKey: this.pair.privateKey,
        publicKey: createPublicKey({ key, format: 'jwk' }),
      });
    } catch {
      return undefined;
    }
  }
}

function handshakePayloads(datagram: Buffer, keys: PacketKeys): Buffer[] {
  const payloads: Buffer[] = [];
  const fields = new LongHeaderReader();
  for (let rest = datagram; fields.read(rest, 0, rest.length);) {
    const lengthOffset = fields.token.start + fields.token.length;
    const packet = fields.type === 'handshake' && unprotect(rest, lengthOffset, keys);
    if (packet) payloads.push(packet.payload);
    const cursor = new Cursor(rest, lengthOffset);
    cursor.octets(cursor.varint());
    rest = rest.subarray(cursor.offset);
  }
  return payloads;
}

/** The message's list of extensions begins, with its length, at `offset`. */
function findExtension(message: Buffer, offset: number, wanted: number): Buffer | undefined {
  const short = (cursor: Cursor): number => 256 * cursor.octet() + cursor.octet();
  const outer = new Cursor(message, offset);
  const list = new Cursor(outer.octets(short(outer)));
  while (!outer.overrun && !list.atEnd) {
    const [type, body] = [short(list), list.octets(short(list))];
    if (type === wanted) return body;
  }
  return undefined;
}

function sha256(...parts: Buffer[]): Buffer {
  return createHash('sha256').update(Buffer.concat(parts)).digest();
}
