// A QUIC v1 connection that completes its handshake, so that it can change its port. It reads nothing after that.

import { randomBytes } from 'node:crypto';
import { KeyExchange } from '../../protection/key-exchange.js';
import type { PacketKeys } from '../../protection/keys.js';
import { sealHandshake, sealShort, type LaterPacket } from '../../protection/later-packets.js';
import { LONG_HEADER, MIN_INITIAL_DATAGRAM, parseHeader } from '../../quic/header.js';
import { closeFrame, cryptoFrame, newCidFrame, PING_FRAME } from '../../quic/initial/frames.js';
import { Handshake, NO_ERROR, type HandshakeOptions } from './handshake.js';

type Send = (datagram: Buffer) => void;

export class Connection {
  /** Our CIDs differ in their last octet alone. */
  private readonly cidStart: Buffer;
  private readonly exchange = new KeyExchange();
  private readonly handshake: Handshake;
  private readonly datagrams: Buffer[] = [];
  private keys?: PacketKeys;
  private packetNumber = 0;

  /** Sends its first Initial. Its CIDs begin with `mark`. */
  constructor(
    options: HandshakeOptions,
    mark: Buffer,
    private readonly send: Send,
  ) {
    this.cidStart = Buffer.concat([mark, randomBytes(7)]);
    const { keyShare } = this.exchange;
    this.handshake = new Handshake({ ...options, scid: this.cid(0), keyShare, staysOpen: true }, send);
  }

  get isComplete(): boolean {
    return this.keys !== undefined;
  }

  owns(datagram: Buffer): boolean {
    const cid = datagram[0] & LONG_HEADER ? parseHeader(datagram)?.dcid : datagram.subarray(1);
    return cid?.subarray(0, this.cidStart.length).equals(this.cidStart) ?? false;
  }

  receive(datagram: Buffer): void {
    if (this.isComplete) return;
    this.datagrams.push(datagram);
    this.handshake.receive(datagram);
    const { clientHello, serverHello } = this.handshake;
    const turn =
      serverHello && this.exchange.clientTurn({ clientHello, serverHello, datagrams: this.datagrams });
    if (!turn) return;
    // Any Handshake packet shows that our address is real, and lets the server send the rest of a long certificate.
    const frame = turn.end ? cryptoFrame(0, turn.end.finished) : PING_FRAME;
    this.send(sealHandshake(this.packet(frame), this.cid(0), turn.handshakeKeys));
    this.keys = turn.end?.applicationKeys;
    // quic-go takes one up at once, and needs another for the new path. Retiring the first keeps to any server's limit.
    const spares = [1, 2].map((sequence) => newCidFrame(sequence, 1, this.cid(sequence), randomBytes(16)));
    if (this.keys) this.send(sealShort(this.packet(Buffer.concat(spares)), this.keys));
  }

  /** Padded, as a server sends to a new path at most three times what came from there. */
  ping(send: Send): void {
    if (this.keys) send(sealShort(this.packet(Buffer.concat([PING_FRAME], MIN_INITIAL_DATAGRAM)), this.keys));
  }

  close(): void {
    if (this.keys) this.send(sealShort(this.packet(closeFrame(NO_ERROR)), this.keys));
    else this.handshake.close();
  }

  private cid(sequence: number): Buffer {
    return Buffer.concat([this.cidStart, Buffer.of(sequence)]);
  }

  private packet(payload: Buffer): LaterPacket {
    return { dcid: this.handshake.dcid, packetNumber: this.packetNumber++, payload };
  }
}
