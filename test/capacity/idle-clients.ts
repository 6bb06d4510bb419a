// A process of clients for cold-move.ts. At each line of its input every connection asks once, and it prints a `Round`.
// Half the connections are TCP, and half use IPv6. Each has a socket of its own, and is silent between the rounds.
import { randomBytes } from 'node:crypto';
import { createSocket, type Socket as UdpSocket } from 'node:dgram';
import { connect, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseHeader } from '../../src/quic/header.js';
import { VIP, type Family, type Pair } from '../../testbed/addresses.js';
import { longHeader, shortHeader } from '../../testbed/frames.js';
import { initialBody } from '../network/joined.js';

export interface Order {
  flows: number;
  /** So many ask in each second, whether or not the others have been answered. */
  rate: number;
  addresses: Pair[];
}

export interface Round {
  /** In milliseconds, from the first packet of a question to its answer. */
  delays: number[];
  failures: string[];
  seconds: number;
}

/** The least that Linux waits for TCP. QUIC's questions are repeated alike, at twice the wait each time. */
const FIRST_RESEND_MS = 200;
const PATIENCE_MS = 30_000;
const TICK_MS = 5;
/** Opening costs more, and is not what is measured. */
const OPENING_SHARE = 0.4;

abstract class Client {
  private server?: string;
  private settle?: (failure?: string) => void;

  /** Resolves to a failure, unless the same server answers as before. */
  ask(): Promise<string | undefined> {
    return new Promise((resolve) => {
      const deadline = setTimeout(() => this.fail('no answer'), PATIENCE_MS);
      this.settle = (failure) => {
        clearTimeout(deadline);
        this.settle = undefined;
        resolve(failure && `${this.constructor.name} of ${this.server}: ${failure}`);
      };
      this.send();
    });
  }

  protected abstract send(): void;

  protected hear(answer: Buffer): void {
    const server = /web-\d+/.exec(answer.toString('latin1'))?.[0];
    this.server ??= server;
    this.settle?.(server && server === this.server ? undefined : `${server ?? 'a reset'} answered`);
  }

  protected fail(failure: string): void {
    this.settle?.(failure);
  }
}

class TcpClient extends Client {
  private socket?: Socket;

  constructor(
    private readonly family: Family,
    private readonly address: string,
  ) {
    super();
  }

  protected send(): void {
    this.socket ??= connect({ host: VIP[this.family], port: 443, localAddress: this.address })
      .on('data', (data: Buffer) => this.hear(data))
      .on('error', ({ message }) => this.fail(message));
    if (this.socket.destroyed) return this.fail('closed in a silence');
    this.socket.write('GET /name HTTP/1.1\r\nHost: example.com\r\n\r\n');
  }
}

class QuicClient extends Client {
  private readonly socket: UdpSocket;
  private cid?: Buffer;
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly family: Family,
    address: string,
  ) {
    super();
    this.socket = createSocket({ type: `udp${family}`, lookup: (name, _, done) => done(null, name, family) });
    this.socket.bind({ address }).on('message', (data) => this.receive(data));
  }

  protected send(): void {
    const [dcid, scid] = [randomBytes(12), randomBytes(4)];
    this.repeat(
      this.cid
        ? shortHeader(this.cid)
        : longHeader({ first: 0xc0, dcid, scid, rest: initialBody(Buffer.alloc(1200)) }),
    );
  }

  private repeat(datagram: Buffer, waitMs = FIRST_RESEND_MS): void {
    clearTimeout(this.timer);
    this.socket.send(datagram, 443, VIP[this.family]);
    if (2 * waitMs < PATIENCE_MS) this.timer = setTimeout(() => this.repeat(datagram, 2 * waitMs), waitMs);
  }

  private receive(datagram: Buffer): void {
    const header = parseHeader(datagram);
    if (header?.form !== 'long') {
      clearTimeout(this.timer);
      this.hear(datagram);
    } else if (!this.cid) {
      this.cid = header.scid;
      this.send();
    }
  }
}

async function askAll(clients: Client[], rate: number): Promise<Round> {
  const [delays, failures, asked]: [number[], string[], Promise<void>[]] = [[], [], []];
  const ask = async (client: Client) => {
    const began = performance.now();
    const failure = await client.ask();
    if (failure) failures.push(failure);
    else delays.push(Math.round(10 * (performance.now() - began)) / 10);
  };
  const start = performance.now();
  for (let due = 0, last = start; asked.length < clients.length; await sleep(TICK_MS)) {
    // A process that has been held up does not catch up in one burst.
    const now = performance.now();
    due += (rate * Math.min(now - last, 4 * TICK_MS)) / 1000;
    last = now;
    while (asked.length < Math.min(due, clients.length)) asked.push(ask(clients[asked.length]));
  }
  const seconds = (performance.now() - start) / 1000;
  await Promise.all(asked);
  return { delays, failures, seconds };
}

const { flows, rate, addresses }: Order = JSON.parse(process.argv[2]);
const clients = Array.from({ length: flows }, (_, n) => {
  const family = n & 2 ? 6 : 4;
  return new (n & 1 ? TcpClient : QuicClient)(family, addresses[(n >> 2) % addresses.length][family]);
});
let share = OPENING_SHARE;
createInterface(process.stdin).on('line', async () => {
  console.log(JSON.stringify(await askAll(clients, share * rate)));
  share = 1;
});
