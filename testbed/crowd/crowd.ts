// Up to millions of IPv4 clients, each with an address and port of its own, as frames on one link.
//
// They move in step with their servers, a batch at a time, so no queue overflows however busy the machine is.
// That is why nothing is ever sent twice: a packet that gets no answer was dropped by the balancer.
import { randomInt } from 'node:crypto';
import { setImmediate as letOthersRun, setTimeout as sleep } from 'node:timers/promises';
import { BATCH, BatchSocket } from '../batch-socket.js';
import { frame, udpPacket } from '../frames.js';
import type { Interface } from '../netns.js';
import { clientCid, type CrowdServer } from './server.js';
import {
  FIRST_OCTET,
  LONG,
  madeUpCid,
  NOTE,
  readCid,
  writeHeader,
  type Cid,
  type PacketType,
} from './wire.js';

/** 203.0.113.0. Real clients have the lower half of that /24, and forged ones the upper. */
const FIRST_ADDRESS = 0xcb007100;
const ADDRESSES = 128;
const FIRST_PORT = 1024;
/** Connections are numbered from 0, and forged ones from this. */
const FORGED = ADDRESSES * (65536 - FIRST_PORT);
const [IP, UDP, PAYLOAD] = [14, 34, 42];
/** A millisecond apart. Nothing takes this long between two namespaces, unless it was dropped. */
const PATIENCE_POLLS = 500;

const addressOf = (n: number): number => FIRST_ADDRESS + (n % ADDRESSES) + (n < FORGED ? 0 : ADDRESSES);
const portOf = (n: number): number => FIRST_PORT + Math.floor((n % FORGED) / ADDRESSES);

const range = (first: number, count: number): number[] => Array.from({ length: count }, (_, i) => first + i);

/** What went wrong with a connection. It takes no further part after that. */
export type Harm = 'refused' | 'lost a packet' | 'changed server' | 'changed source';

export class Crowd {
  readonly harmed = new Map<number, Harm>();
  private readonly socket: BatchSocket;
  private readonly secret = randomInt(2 ** 31);
  // By connection: the server's CID, its number, and the source that it saw first.
  private readonly serverCids: Uint32Array;
  private readonly serverNumbers: Uint8Array;
  private readonly sourceAddresses: Uint32Array;
  private readonly sourcePorts: Uint16Array;
  private readonly awaited = new Set<number>();
  private readonly service: Buffer;
  private step = 0;
  private opened = 0;
  private forged = 0;

  constructor(
    link: Interface,
    to: { mac: string; address: string; port: number },
    private readonly servers: CrowdServer[],
    private readonly capacity: number,
  ) {
    if (capacity > FORGED) throw new RangeError(`A crowd has at most ${FORGED} clients.`);
    this.serverCids = new Uint32Array(2 * capacity);
    this.serverNumbers = new Uint8Array(capacity);
    this.sourceAddresses = new Uint32Array(capacity);
    this.sourcePorts = new Uint16Array(capacity);
    this.socket = BatchSocket.frames(link);
    const mac = (text: string): Buffer => Buffer.from(text.replaceAll(':', ''), 'hex');
    const ends = { source: '203.0.113.0', sourcePort: 0, destination: to.address, destinationPort: to.port };
    const packet = udpPacket({ ...ends, payload: Buffer.alloc(0), checksum: 'none' });
    this.service = frame(packet, { to: mac(to.mac), from: mac(link.mac) });
    for (const slot of this.socket.outbox.data) slot.set(this.service);
  }

  serverOf(connection: number): number {
    return this.serverNumbers[connection];
  }

  /** The address and port that the server sees, as one number. */
  sourceOf(connection: number): number {
    return this.sourceAddresses[connection] * 65536 + this.sourcePorts[connection];
  }

  /** How many of the connections came to each kind of harm. */
  harmTo(connections: Iterable<number> = this.harmed.keys()): Partial<Record<Harm, number>> {
    const counts: Partial<Record<Harm, number>> = {};
    for (const connection of connections) {
      const harm = this.harmed.get(connection);
      if (harm) counts[harm] = (counts[harm] ?? 0) + 1;
    }
    return counts;
  }

  /** Three round trips for each new connection: an Initial, a Handshake and a short header. `between` parts them. */
  async open(count: number, between?: () => Promise<void>): Promise<number[]> {
    if (this.opened + count > this.capacity) throw new RangeError('The crowd has no more clients.');
    const connections = range(this.opened, count);
    this.opened += count;
    await this.exchange(connections, 'initial', (n) => madeUpCid(n, this.secret));
    await between?.();
    await this.exchange(connections, 'handshake');
    await between?.();
    await this.ping(connections);
    return connections;
  }

  ping(connections: number[]): Promise<void> {
    return this.exchange(connections, 'short');
  }

  /** Under a CID that the balancer has never seen, so that only the flow's own state can place it. */
  pingWithNewCid(connections: number[]): Promise<void> {
    const secret = randomInt(2 ** 31);
    return this.exchange(connections, 'short', (n) => madeUpCid(n, secret));
  }

  /** The servers speak first, which only a kept translation can carry back. */
  receivePush(connections: number[]): Promise<void> {
    return this.inBatches(connections, (batch) => {
      for (const server of this.servers) {
        const own = batch.filter((n) => this.serverNumbers[n] === server.number);
        const sources = own.map((n) => ({
          connection: n,
          address: this.sourceAddresses[n],
          port: this.sourcePorts[n],
        }));
        server.push(sources, this.step);
      }
    });
  }

  /** Sends these packets in turn from each of `count` new forged sources. The servers answer, but nobody reads that. */
  async flood(count: number, packets: PacketType[]): Promise<void> {
    for (let left = count; left > 0; left -= BATCH) {
      const sources = range(FORGED + this.forged, Math.min(left, BATCH));
      this.forged += sources.length;
      for (const type of packets) {
        this.send(sources, type, (n) => madeUpCid(n, this.secret));
        while (this.poll() > 0);
      }
      await letOthersRun();
    }
  }

  private exchange(connections: number[], type: PacketType, dcidOf?: (n: number) => Cid): Promise<void> {
    const issued = (n: number): Cid => [this.serverCids[2 * n], this.serverCids[2 * n + 1]];
    return this.inBatches(connections, (batch) => this.send(batch, type, dcidOf ?? issued));
  }

  private async inBatches(connections: number[], start: (batch: number[]) => void): Promise<void> {
    this.step = (this.step + 1) % 256;
    for (let first = 0; first < connections.length; first += BATCH) {
      const batch = connections.slice(first, first + BATCH).filter((n) => !this.harmed.has(n));
      for (const n of batch) this.awaited.add(n);
      start(batch);
      await this.settle();
      for (const n of this.awaited) this.harmed.set(n, this.serverNumbers[n] ? 'lost a packet' : 'refused');
      this.awaited.clear();
      await letOthersRun();
    }
  }

  /** Patience is counted in polls, so that a process which was not run for a while gives nobody up. */
  private async settle(): Promise<void> {
    for (let emptyPolls = 0; this.awaited.size > 0 && emptyPolls < PATIENCE_POLLS;) {
      if (this.poll() > 0) continue;
      emptyPolls++;
      await sleep(1);
    }
  }

  private send(connections: number[], type: PacketType, dcidOf: (n: number) => Cid): void {
    const { outbox } = this.socket;
    connections.forEach((n, i) => {
      const packet = outbox.data[i];
      const size = writeHeader(packet, PAYLOAD, type, dcidOf(n), clientCid(n));
      packet.writeUInt32BE(n, PAYLOAD + NOTE.connection);
      packet[PAYLOAD + NOTE.step] = this.step;
      packet.writeUInt16BE(portOf(n), UDP);
      packet.writeUInt16BE(PAYLOAD - UDP + size, UDP + 4);
      packet.writeUInt16BE(PAYLOAD - IP + size, IP + 2);
      packet.writeUInt32BE(addressOf(n), IP + 12);
      setIpChecksum(packet);
      outbox.setLength(i, PAYLOAD + size);
    });
    this.socket.send(connections.length);
  }

  /** Lets the servers answer, and takes in the answers. Returns how many packets moved. */
  private poll(): number {
    const served = this.servers.reduce((sum, server) => sum + server.serve(), 0);
    const count = this.socket.receive();
    for (let i = 0; i < count; i++) this.take(this.socket.inbox.data[i]);
    return served + count;
  }

  private take(packet: Buffer): void {
    const n = packet.readUInt32BE(PAYLOAD + NOTE.connection);
    const isOurs =
      packet.readUInt32BE(IP + 12) === this.service.readUInt32BE(IP + 16) &&
      packet.readUInt16BE(UDP) === this.service.readUInt16BE(UDP + 2) &&
      packet.readUInt32BE(IP + 16) === addressOf(n) &&
      packet.readUInt16BE(UDP + 2) === portOf(n);
    if (!isOurs || packet[PAYLOAD + NOTE.step] !== this.step || !this.awaited.delete(n)) return;

    const server = packet[PAYLOAD + NOTE.server];
    const address = packet.readUInt32BE(PAYLOAD + NOTE.sourceAddress);
    const port = packet.readUInt16BE(PAYLOAD + NOTE.sourcePort);
    if (packet[PAYLOAD] === FIRST_OCTET.initial) {
      this.serverCids.set(readCid(packet, PAYLOAD + LONG.scid), 2 * n);
      [this.serverNumbers[n], this.sourceAddresses[n], this.sourcePorts[n]] = [server, address, port];
    } else if (server !== this.serverNumbers[n]) {
      this.harmed.set(n, 'changed server');
    } else if (address !== this.sourceAddresses[n] || port !== this.sourcePorts[n]) {
      this.harmed.set(n, 'changed source');
    }
  }
}

function setIpChecksum(packet: Buffer): void {
  packet.writeUInt16BE(0, IP + 10);
  let sum = 0;
  for (let at = IP; at < UDP; at += 2) sum += packet.readUInt16BE(at);
  packet.writeUInt16BE(0xffff - (sum % 0xffff || 0xffff), IP + 10);
}
