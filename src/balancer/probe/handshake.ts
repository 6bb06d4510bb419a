// The start of a real QUIC v1 connection, which is closed as soon as the server has answered the ClientHello.

import { randomBytes } from 'node:crypto';
import { MIN_INITIAL_DATAGRAM, parseHeader, TAG_LENGTH, type LongHeader } from '../../quic/header.js';
import { closeFrame, cryptoFrame, readFrames } from '../../quic/initial/frames.js';
import { clientHello } from '../../quic/initial/hello.js';
import { initialKeys, type PacketKeys } from '../../protection/keys.js';
import { openInitial, sealInitial } from '../../protection/initial.js';
import { QUIC_VERSIONS } from '../../quic/version.js';
import { offeredVersions } from './negotiation.js';

const [VERSION] = QUIC_VERSIONS;
const SERVER_HELLO = 2;
export const NO_ERROR = 0;

export interface HandshakeOptions {
  readonly serverName?: string;
  readonly alpn: readonly string[];
  /** Both are 8 random octets by default. With a Retry token, `dcid` is the SCID that it was made for. */
  readonly dcid?: Buffer;
  readonly scid?: Buffer;
  readonly token?: Buffer;
  readonly keyShare?: Buffer;
  /** The caller goes on with the handshake, or closes it. */
  readonly staysOpen?: boolean;
}

export type HandshakeAnswer = {
  /** Whether the server sent a Retry, which was followed. After a token, that means it did not accept it. */
  readonly retried: boolean;
} & (
  | { readonly kind: 'accepted'; readonly serverCid: Buffer }
  | { readonly kind: 'closed'; readonly errorCode: number }
  | { readonly kind: 'other versions'; readonly versions: readonly number[] }
  | { readonly kind: 'silent' }
);

/** Sends its first Initial when it is made. The caller brings the server's datagrams, and the time limit. */
export class Handshake {
  /** `silent` until the server has decided. */
  answer: HandshakeAnswer = { kind: 'silent', retried: false };
  readonly clientHello: Buffer;
  /** Once it is accepted. */
  serverHello?: Buffer;
  /** The server's CID, once it is accepted. */
  dcid: Buffer;
  private readonly scid: Buffer;
  private token: Buffer;
  private keys: Record<'client' | 'server', PacketKeys>;
  private packetNumber = 0;

  constructor(
    private readonly options: HandshakeOptions,
    private readonly send: (datagram: Buffer) => void,
  ) {
    this.scid = options.scid ?? randomBytes(8);
    this.dcid = options.dcid ?? randomBytes(8);
    this.token = options.token ?? Buffer.alloc(0);
    this.clientHello = clientHello({ ...options, scid: this.scid });
    this.keys = keysFor(this.dcid);
    this.sendInitial(cryptoFrame(0, this.clientHello));
  }

  /** Ignores whatever is not for this connection, and keeps no reference to the datagram. */
  receive(datagram: Buffer): void {
    const header = parseHeader(datagram);
    if (this.answer.kind !== 'silent' || header?.form !== 'long' || !header.dcid.equals(this.scid)) return;
    const versions = offeredVersions(datagram);
    if (versions) this.answer = { ...this.answer, kind: 'other versions', versions };
    else if (header.type === 'retry') this.followRetry(header, datagram);
    else this.readInitials(datagram);
  }

  /** Spares the server a wait for the rest of the handshake. An accepted one closes by itself. */
  close(): void {
    this.sendInitial(closeFrame(NO_ERROR));
  }

  private followRetry({ dcid, scid }: LongHeader, datagram: Buffer): void {
    const token = datagram.subarray(7 + dcid.length + scid.length, -TAG_LENGTH);
    if (this.answer.retried || token.length === 0) return;
    this.answer = { kind: 'silent', retried: true };
    this.token = Buffer.from(token);
    this.dcid = Buffer.from(scid);
    this.keys = keysFor(this.dcid);
    this.sendInitial(cryptoFrame(0, this.clientHello));
  }

  /** A server may acknowledge in one Initial and answer in the next, in the same datagram or a later one. */
  private readInitials(datagram: Buffer): void {
    const packet = openInitial(datagram, this.keys.server);
    if (!packet) return;
    const frames = readFrames(packet.payload) ?? [];
    const close = frames.find((frame) => frame.type === 'close');
    const start = frames.filter((frame) => frame.type === 'crypto').find(({ offset }) => offset === 0);
    if (close) {
      this.answer = { ...this.answer, kind: 'closed', errorCode: close.errorCode };
    } else if (start?.data[0] === SERVER_HELLO) {
      this.serverHello = start.data;
      this.dcid = Buffer.from(packet.scid);
      this.answer = { ...this.answer, kind: 'accepted', serverCid: this.dcid };
      if (!this.options.staysOpen) this.close();
    } else {
      this.readInitials(datagram.subarray(packet.length));
    }
  }

  private sendInitial(payload: Buffer): void {
    const { dcid, scid, token } = this;
    const packet = { version: VERSION, dcid, scid, token, packetNumber: this.packetNumber++, payload };
    this.send(sealInitial(packet, this.keys.client, MIN_INITIAL_DATAGRAM));
  }
}

function keysFor(dcid: Buffer): Record<'client' | 'server', PacketKeys> {
  return { client: initialKeys(VERSION, dcid, 'client'), server: initialKeys(VERSION, dcid, 'server') };
}
