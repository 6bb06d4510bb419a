// A stand-in for a QUIC server, on a real UDP socket. It keeps no state, so it can have millions of clients.
import { randomInt } from 'node:crypto';
import { BatchSocket } from '../batch-socket.js';
import type { Host } from '../netns.js';
import { FIRST_OCTET, LONG, madeUpCid, NOTE, readCid, writeHeader } from './wire.js';

const AF_INET = 2;

/** Where a server sends a connection's packets, as it told the client. */
export interface Source {
  readonly connection: number;
  readonly address: number;
  readonly port: number;
}

export const clientCid = (connection: number) => madeUpCid(connection, 0x5eed);

export class CrowdServer {
  readonly socket: BatchSocket;
  /** If set, it ignores the short headers of other servers' connections, and answers health probes. */
  knowsItsOwn = false;
  private readonly secret = randomInt(2 ** 31);

  /** `number` is from 1 to 255. */
  constructor(
    readonly number: number,
    host: Host,
    address: string,
    port: number,
  ) {
    this.socket = BatchSocket.udp(host, address, port);
  }

  /** Answers what has arrived, forged or not, and returns the count. An Initial earns one with the server's own CID. */
  serve(): number {
    const { inbox } = this.socket;
    const count = this.socket.receive();
    let answers = 0;
    for (let i = 0; i < count; i++) {
      const [packet, peer] = [inbox.data[i], inbox.peers[i]];
      const connection = packet.readUInt32BE(NOTE.connection);
      const source = { connection, address: peer.readUInt32BE(4), port: peer.readUInt16BE(2) };
      const isLong = packet[0] !== FIRST_OCTET.short;
      if (this.knowsItsOwn && isLong && packet.readUInt32BE(1) !== 1) this.negotiate(answers++, packet, peer);
      else if (!this.knowsItsOwn || isLong || readCid(packet, 1)[0] === madeUpCid(connection, this.secret)[0])
        this.write(
          answers++,
          packet[0] === FIRST_OCTET.initial ? 'initial' : 'short',
          source,
          packet[NOTE.step],
        );
    }
    this.socket.send(answers);
    return count;
  }

  /** Writes unasked to at most a batch of clients, as a download does. */
  push(sources: Source[], step: number): void {
    sources.forEach((source, i) => this.write(i, 'short', source, step));
    this.socket.send(sources.length);
  }

  /** A probe has one CID of 8 octets twice, so its own header will do, with version 0 and a list that has version 1. */
  private negotiate(i: number, probe: Buffer, peer: Buffer): void {
    const { outbox } = this.socket;
    probe.copy(outbox.data[i], 0, 0, LONG.end);
    outbox.data[i].writeUInt32BE(0, 1);
    outbox.setLength(i, outbox.data[i].writeUInt32BE(1, LONG.end));
    peer.copy(outbox.peers[i]);
  }

  private write(
    i: number,
    type: 'initial' | 'short',
    { connection, address, port }: Source,
    step: number,
  ): void {
    const { outbox } = this.socket;
    const [packet, peer] = [outbox.data[i], outbox.peers[i]];
    outbox.setLength(
      i,
      writeHeader(packet, 0, type, clientCid(connection), madeUpCid(connection, this.secret)),
    );
    packet.writeUInt32BE(connection, NOTE.connection);
    packet[NOTE.step] = step;
    packet[NOTE.server] = this.number;
    packet.writeUInt16BE(port, NOTE.sourcePort);
    packet.writeUInt32BE(address, NOTE.sourceAddress);
    peer.writeUInt16LE(AF_INET, 0);
    peer.writeUInt16BE(port, 2);
    peer.writeUInt32BE(address, 4);
  }
}
