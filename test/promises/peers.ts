// Clients and servers that use headers and connection IDs as QUIC's do, with JSON in place of encrypted frames.
import { randomBytes } from 'node:crypto';
import { parseHeader } from '../../src/index.js';
import { longHeader, shortHeader } from '../../testbed/frames.js';
import { initial } from '../../testbed/initial.js';
import { until, type Host } from '../../testbed/netns.js';
import { readRetry } from '../quic/retry-inputs.js';
import { udpSocket, type UdpSocket } from '../support/udp.js';

export const CID_LENGTH = 8;

/** It has the config id that QUIC-LB reserves for CIDs that name no server. */
export const randomCid = () => Buffer.concat([Buffer.of(0xe7), randomBytes(CID_LENGTH - 1)]);

const encode = (message: object) => Buffer.from(JSON.stringify(message).padEnd(40));
const decode = (datagram: Buffer) => JSON.parse(datagram.subarray(1 + CID_LENGTH).toString());

/** Answers any packet of any connection, and says who it is and whom it heard from. */
export class Server {
  /** For each client's CID, a way to write to where its last packet came from. */
  private readonly clients = new Map<string, (message: object) => void>();

  constructor(readonly name: string) {}

  /** `routableCid` issues this server's CIDs, for the clients whose own CID starts with an odd octet. */
  listen(host: Host, address: string, port: number, routableCid: () => Buffer): void {
    const { socket } = udpSocket(host, address, port);
    socket.removeAllListeners('message').on('message', (datagram, peer) => {
      const reply = (packet: Buffer) => socket.send(packet, peer.port, peer.address);
      const header = parseHeader(datagram, CID_LENGTH);
      if (header.form === 'short') {
        // The agent sends a packet of no connection, to see whether it draws a reset.
        if (!datagram.includes('{"client"')) return;
        const { client, number } = decode(datagram);
        const write = (message: object) => reply(shortHeader(Buffer.from(client, 'hex'), encode(message)));
        this.clients.set(client, write);
        write({ number, server: this.name, source: `${peer.address} ${peer.port}` });
      } else if (header.version !== 1) {
        const versions = Buffer.of(0, 0, 0, 1);
        reply(longHeader({ version: 0, dcid: header.scid, scid: header.dcid, rest: versions }));
      } else if (header.type === 'initial') {
        reply(initial({ dcid: header.scid, scid: header.scid[0] % 2 ? routableCid() : randomCid() }));
      }
    });
  }

  /** Writes unasked to every client, which needs the way back to have been kept. */
  push(): void {
    for (const write of this.clients.values()) write({ pushed: true });
  }
}

export class Connection {
  /** Who answered the first short header, and the source that it saw. */
  first?: { server: string; source: string };
  readonly faults: string[] = [];
  sent = 0;
  answered = 0;
  pushed = false;
  retried = false;
  private readonly scid = randomBytes(CID_LENGTH);
  private dcid = randomCid();
  private token?: Buffer;
  private socket: UdpSocket;

  /** `bind` gives a socket on a port that was never used. */
  constructor(
    private readonly bind: () => UdpSocket,
    readonly target: { name: string; address: string; port: number },
    readonly routable: boolean,
  ) {
    this.scid[0] = Number(routable);
    this.socket = this.listen();
  }

  toString(): string {
    const cids = this.routable ? 'routable' : 'random';
    return `${this.target.name} from port ${this.socket.port} with ${cids} CIDs, on ${this.first?.server}`;
  }

  /** Sends an Initial and takes in the answer. Returns false if that was a Retry. */
  async dial(): Promise<boolean> {
    this.send(initial({ dcid: this.dcid, scid: this.scid, token: this.token }));
    const { data } = await until(`an answer to the Initial of ${this}`, () => this.socket.inbox.shift());
    const { type, scid } = parseHeader(data);
    this.dcid = scid;
    if (type !== 'retry') return true;
    [this.token, this.retried] = [readRetry(data).token, true];
    return false;
  }

  async open(): Promise<this> {
    if (!(await this.dial()) && !(await this.dial())) throw new Error(`${this} got a second Retry`);
    this.send(longHeader({ dcid: this.dcid, scid: this.scid }));
    await this.exchange();
    await this.exchange();
    return this;
  }

  ping(): void {
    this.send(shortHeader(this.dcid, encode({ client: this.scid.toString('hex'), number: this.sent++ })));
  }

  async exchange(): Promise<void> {
    this.ping();
    await this.settled();
  }

  async settled(): Promise<void> {
    const missing = () => `${this.sent - this.answered} of ${this.sent} answers to ${this}`;
    await until(missing, () => this.answered === this.sent, 10_000);
  }

  /** Goes on from another port with the same CID, so the server will see another source. */
  rebind(): void {
    this.socket = this.listen();
    this.first.source = undefined;
  }

  /** Goes on from the same port with a CID that the balancer has never seen. */
  changeCid(): void {
    this.dcid = randomCid();
  }

  private send(packet: Buffer): void {
    this.socket.socket.send(packet, this.target.port, this.target.address);
  }

  private listen(): UdpSocket {
    const socket = this.bind();
    socket.socket.on('message', (datagram, { address, port }) => {
      if (address !== this.target.address || port !== this.target.port) {
        this.faults.push(`${this}: a reply came from ${address} ${port}`);
      }
      if (datagram[0] & 0x80) return;
      socket.inbox.pop();
      const { pushed, server, source } = decode(datagram);
      if (pushed) return void (this.pushed = true);
      this.answered++;
      this.first ??= { server, source };
      this.first.source ??= source;
      if (server !== this.first.server || source !== this.first.source) {
        this.faults.push(`${this} as ${this.first.source}: reached ${server} as ${source}`);
      }
    });
    return socket;
  }
}

/** Keeps connections sending until the function that it returns is called. */
export function keepBusy(connections: Connection[]): () => Promise<void> {
  const timer = setInterval(() => {
    // The window keeps a slow reader's buffers from overflowing, and the count bounds the run.
    for (const each of connections) if (each.sent - each.answered < 4 && each.sent < 10_000) each.ping();
  }, 25).unref();
  return async () => {
    clearInterval(timer);
    await Promise.all(connections.map((each) => each.settled()));
  };
}
