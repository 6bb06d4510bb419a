// TLS 1.3's key schedule, for a client that reads past the ServerHello (RFC 8446, section 7.1; RFC 9001, section 8.2).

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

const FINISHED = 20;
const [VERSION] = QUIC_VERSIONS;
const ZEROS = Buffer.alloc(SECRET_LENGTH);

const hmac = new HmacSha256();

export interface ServerFlight {
  readonly clientHello: Buffer;
  readonly serverHello: Buffer;
  /** All that the server has sent. */
  readonly datagrams: readonly Buffer[];
}

export interface ClientTurn {
  readonly handshakeKeys: PacketKeys;
  /** Once the server's flight is whole: the client's last message, and the keys of its 1-RTT packets. */
  readonly end?: { readonly finished: Buffer; readonly applicationKeys: PacketKeys };
}

interface Secrets {
  readonly handshake: Buffer;
  /** Those of each side's Handshake packets. */
  readonly client: Buffer;
  readonly server: Buffer;
}

/** The client's half of one QUIC v1 handshake. It verifies no certificate. */
export class KeyExchange {
  private readonly pair = generateKeyPairSync('x25519');
  /** For the ClientHello. */
  readonly keyShare = Buffer.from(this.pair.publicKey.export({ format: 'jwk' }).x ?? '', 'base64url');

  /**
   * By their numbers. Only they show whether the server has understood a Retry token. Undefined until they have all
   * come, or if the server wants another kind of key.
   */
  serverParameters(flight: ServerFlight): Map<number, Buffer> | undefined {
    const secrets = this.secretsOf(flight);
    // EncryptedExtensions is the first message.
    const extension =
      secrets &&
      findExtension(serverMessages(flight, secrets), MESSAGE_HEADER, EXTENSION.transportParameters);
    if (!extension) return undefined;
    const parameters = new Map<number, Buffer>();
    for (const cursor = new Cursor(extension); !cursor.atEnd;)
      parameters.set(cursor.varint(), cursor.octets(cursor.varint()));
    return parameters;
  }

  /** Undefined if the server wants another kind of key. */
  clientTurn(flight: ServerFlight): ClientTurn | undefined {
    const secrets = this.secretsOf(flight);
    if (!secrets) return undefined;
    const handshakeKeys = packetKeys(VERSION, secrets.client);
    const messages = serverMessages(flight, secrets);
    if (!hasFinished(messages)) return { handshakeKeys };

    const transcript = sha256(flight.clientHello, flight.serverHello, messages);
    const proof = hmac.sign(derive(secrets.client, 'finished'), transcript);
    const traffic = derive(nextStage(secrets.handshake, ZEROS), 'c ap traffic', transcript);
    const finished = Buffer.concat([Buffer.of(FINISHED, 0, 0, proof.length), proof]);
    return { handshakeKeys, end: { finished, applicationKeys: packetKeys(VERSION, traffic) } };
  }

  private secretsOf({ clientHello, serverHello }: ServerFlight): Secrets | undefined {
    // After the group and the key's length.
    const share = findExtension(serverHello, MESSAGE_HEADER + HELLO_FIELDS, EXTENSION.keyShare)?.subarray(4);
    const shared = share && this.agreeWith(share);
    if (!shared) return undefined;
    const handshake = nextStage(hmac.sign(ZEROS, ZEROS), shared);
    const [client, server] = ['c hs traffic', 's hs traffic'].map((name) =>
      derive(handshake, name, sha256(clientHello, serverHello)),
    );
    return { handshake, client, server };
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

function derive(secret: Buffer, name: string, context?: Buffer): Buffer {
  return hmac.sign(secret, label(name, SECRET_LENGTH, context));
}

function nextStage(secret: Buffer, input: Buffer): Buffer {
  return hmac.sign(derive(secret, 'derived', sha256()), input);
}

/** What follows the ServerHello, as far as it has come without a gap. */
function serverMessages({ datagrams }: ServerFlight, { server }: Secrets): Buffer {
  const [keys, stream] = [packetKeys(VERSION, server), new CryptoStream()];
  for (const payload of datagrams.flatMap((datagram) => handshakePayloads(datagram, keys))) {
    for (const frame of readFrames(payload) ?? [])
      if (frame.type === 'crypto') stream.add(frame.offset, frame.data);
  }
  return stream.prefix;
}

function hasFinished(messages: Buffer): boolean {
  for (let at = 0; at + MESSAGE_HEADER <= messages.length;) {
    const end = at + MESSAGE_HEADER + messages.readUIntBE(at + 1, 3);
    if (messages[at] === FINISHED) return end === messages.length;
    at = end;
  }
  return false;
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
