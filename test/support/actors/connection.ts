// Both ends of a QUIC connection. It knows none of the balancer's rules, and throws when either end is let down.
import assert from 'node:assert/strict';
import { answer, type Datagram } from '../../../testbed/frames.js';
import type { Deployment, Endpoint } from './deployment.js';
import { longPacket, shortPacket, type LongPacket } from './packets.js';
import { unroutable, type Server } from './servers.js';

export interface Dialling {
  socket?: Endpoint;
  to?: Endpoint;
  firstDcid?: Buffer;
  /** Browsers have none. */
  scidLength?: number;
  version?: number;
}

export class Connection {
  socket: Endpoint;
  readonly to: Endpoint;
  /** The server that got the first packet. */
  server!: Server;
  /** The last datagram, as the server saw it. */
  seen?: Datagram;
  /** When the client last sent. */
  lastSent: number;
  /** The client's own invention, until it has the server's. */
  dcid: Buffer;
  scid: Buffer;
  longHeadersWithServerCid = 0;
  private readonly firstDcid: Buffer;
  private readonly version: number;
  private serverCid?: Buffer;
  private token?: Buffer;

  constructor(
    private readonly site: Deployment,
    dialling: Dialling = {},
  ) {
    this.socket = dialling.socket ?? site.newSocket();
    this.to = dialling.to ?? site.listeners[0];
    this.dcid = this.firstDcid = dialling.firstDcid ?? unroutable(site.random, 8);
    this.scid = site.random.octets(dialling.scidLength ?? 8);
    this.version = dialling.version ?? 1;
    this.lastSent = site.now;
  }

  /** The shortest handshake, a request and its answer. */
  open(): this {
    return this.sendLong('Initial').answerInitial().sendLong('Initial', 'Handshake').exchange();
  }

  /** One datagram of coalesced packets. */
  sendLong(...types: LongPacket['type'][]): this {
    const packets = types.map((type) => this.long(type, this.dcid, this.scid, this.token));
    if (!this.dcid.equals(this.firstDcid)) this.longHeadersWithServerCid++;
    return this.send(types.join(' + '), Buffer.concat(packets));
  }

  /** One that the network held up while the handshake went on. */
  sendLate(type: LongPacket['type']): this {
    return this.send(`late ${type}, with its first DCID`, this.long(type, this.firstDcid, this.scid));
  }

  answerInitial({ lost = false } = {}): this {
    const cid = (this.serverCid ??= this.server.issueCid(this.site.random));
    const packets = [this.long('Initial', this.scid, cid), this.long('Handshake', this.scid, cid)];
    this.reply(`Initial + Handshake${lost ? ', lost further on' : ''}`, Buffer.concat(packets));
    if (!lost) this.dcid = cid;
    return this;
  }

  answerWithRetry(): this {
    this.dcid = this.server.issueCid(this.site.random);
    this.token = this.site.random.octets(40);
    return this.reply('Retry', this.long('Retry', this.scid, this.dcid));
  }

  sendShort(): this {
    return this.send('1-RTT', shortPacket(this.site.random, this.dcid));
  }

  /** One that may go astray, as the client would send its content again. */
  risk(send: (connection: this) => unknown): boolean {
    try {
      send(this);
      return true;
    } catch (error) {
      if (error instanceof assert.AssertionError) return false;
      throw error;
    }
  }

  replyShort(): this {
    return this.reply('1-RTT', shortPacket(this.site.random, this.scid));
  }

  /** A request, an answer of two packets, and their acknowledgement. */
  exchange(): this {
    return this.sendShort().replyShort().replyShort().sendShort();
  }

  /** The next packet has a CID that the server gave out under encryption. */
  changeCid(): this {
    this.dcid = this.server.issueCid(this.site.random);
    this.scid = this.site.random.octets(this.scid.length);
    this.site.note('changes its CID', this);
    return this;
  }

  moveTo(socket: Endpoint = this.site.newSocket()): this {
    this.site.note(`moves to ${socket.address} ${socket.port}`, this);
    this.socket = socket;
    this.seen = undefined;
    return this;
  }

  resetByClient(): this {
    return this.send('stateless reset', shortPacket(this.site.random, unroutable(this.site.random, 20)));
  }

  resetByServer(): this {
    return this.reply('stateless reset', shortPacket(this.site.random, this.site.random.octets(20)));
  }

  /** From the client, with this payload. */
  datagram(payload: Buffer): Datagram {
    const { socket, to } = this;
    return {
      source: socket.address,
      sourcePort: socket.port,
      destination: to.address,
      destinationPort: to.port,
      payload,
    };
  }

  private long(type: LongPacket['type'], dcid: Buffer, scid: Buffer, token?: Buffer): Buffer {
    return longPacket(this.site.random, { type, version: this.version, dcid, scid, token });
  }

  private send(what: string, payload: Buffer): this {
    const delivery = this.site.toServer(this.datagram(payload));
    this.site.note(`sends ${what}: ${delivery?.server ?? 'dropped'}`, this);
    if (!delivery) this.fail(`A packet reached no server. Counters: ${this.site.counters()}`);
    const { server, seen } = delivery;
    if (!this.server && !server.accepts) this.fail(`A new connection reached ${server}, which takes none.`);
    if (server !== (this.server ??= server)) this.fail(`A packet of ${this.server} reached ${server}.`);
    if (this.seen && endsOf(seen) !== endsOf(this.seen))
      this.fail(`The server saw ${endsOf(this.seen)} become ${endsOf(seen)}.`);
    this.seen = seen;
    this.lastSent = this.site.now;
    return this;
  }

  private reply(what: string, payload: Buffer): this {
    if (what !== '1-RTT') this.site.note(`is sent ${what}`, this);
    const received = this.site.toClient(answer(this.seen!, payload));
    if (!received) this.fail('A reply reached no client.');
    const expected = endsOf(answer(this.datagram(payload), payload));
    if (endsOf(received) !== expected) this.fail(`A reply for ${expected} went ${endsOf(received)}.`);
    return this;
  }

  /** Tells the story of this connection, and of those that share its socket. */
  private fail(message: string): never {
    const { history } = this.site;
    const sharesSocket = (subject?: object): boolean =>
      subject instanceof Connection && subject.socket === this.socket;
    const names = [...new Set([this, ...history.map(({ subject }) => subject).filter(sharesSocket)])];
    const story = history
      .slice(history.findIndex(({ subject }) => sharesSocket(subject)))
      .filter(({ subject }) => !subject || sharesSocket(subject))
      .map(({ subject, text }) => {
        if (!(subject instanceof Connection)) return text;
        const name = subject === this ? 'this' : `neighbour ${names.indexOf(subject)}`;
        return `${name} (to ${subject.to.address} ${subject.to.port}, first DCID ${subject.firstDcid.length}, SCID ${subject.scid.length}) ${text}`;
      });
    const brief = story.filter((line, index) => line !== story[index - 1]).slice(-40);
    assert.fail([message, ...brief].join('\n  '));
  }
}

function endsOf({ source, sourcePort, destination, destinationPort }: Datagram): string {
  return `${source} ${sourcePort} > ${destination} ${destinationPort}`;
}
