// Cloudflare's quiche, with just enough HTTP/3 on top to ask nginx for its name.
import { setTimeout as sleep } from 'node:timers/promises';
import { armTimer, quiche, resetToken, type Connection } from '../../../examples/common/quiche.js';
import { parseHeader } from '../../../src/quic/header.js';
import { Cursor } from '../../../src/quic/initial/wire.js';
import { now } from '../ledger.js';
import type { Seen } from '../parts.js';
import { PORT, SERVICE } from '../site.js';
import { PATIENCE_SECONDS, type ClientSocket } from './socket.js';

const [DATA, HEADERS, SETTINGS] = [0x00, 0x01, 0x04];
const CONTROL_STREAM = 2;
const H3_NO_ERROR = 0x100;
const text = (value: string) => [value.length, ...Buffer.from(value)];
/** GET https://example.com/name, by QPACK's static table (RFC 9204, appendix A). */
const FIELDS = [0, 0, 0xc0 | 17, 0xc0 | 23, 0x50, ...text('example.com'), 0x51, ...text('/name')];
const REQUEST = Buffer.of(HEADERS, FIELDS.length, ...FIELDS);

const config = new quiche.Config();
config.setApplicationProtos(['h3']);
config.verifyPeer(false);
config.setMaxIdleTimeout(75_000);
config.setActiveConnectionIdLimit(4);
config.setInitialMaxData(1 << 20);
config.setInitialMaxStreamDataBidiLocal(1 << 16);
config.setInitialMaxStreamDataUni(1 << 16);
config.setInitialMaxStreamsUni(3);

/** Connects and asks, and asks again after each silence of so many seconds. One server must give every answer. */
export async function askName(
  socket: ClientSocket,
  silences: number[] = [],
  afterSilence = () => {},
): Promise<Seen> {
  const session = new Session(socket);
  const seen = {
    client: `quiche from ${socket.name}`,
    server: undefined,
    lossy: socket.origin.lossy,
    answered: undefined,
    failure: undefined,
  };
  try {
    await session.handshake();
    seen.server = await session.get();
    seen.answered = now();
    for (const seconds of silences) {
      await sleep(1000 * seconds);
      afterSilence();
      const server = await session.get(` after ${seconds} s of silence`);
      if (server !== seen.server) throw new Error(`${server} answered`);
    }
  } catch (error) {
    seen.failure = error.message;
  }
  session.close();
  return {
    ...seen,
    mark: { dcid: session.firstDcid },
    resent: session.resent,
  };
}

class Session {
  firstDcid?: Buffer;
  /** It sent to that DCID again, since no answer had come. */
  resent = false;
  private readonly connection: Connection;
  private readonly membership;
  private timer?: NodeJS.Timeout;
  private nextStream = 0;
  private onProgress = () => {};

  constructor(private readonly socket: ClientSocket) {
    const { address, family } = socket.origin;
    const path = { to: { host: address, port: 1 }, from: { host: SERVICE[family], port: PORT } };
    this.membership = socket.join((datagram) => {
      try {
        this.connection.recv(datagram, path);
      } catch {
        // quiche has dropped the datagram, or is closing the connection.
      }
      this.advance();
    });
    this.connection = quiche.Connection.connect(
      'example.com',
      this.membership.newCid(),
      path.to,
      path.from,
      config,
    );
  }

  async handshake(): Promise<void> {
    await this.until('the handshake', () => this.connection.isEstablished());
    this.connection.streamSend(CONTROL_STREAM, Buffer.of(0, SETTINGS, 0), false);
  }

  async get(circumstance = ''): Promise<string> {
    const stream = 4 * this.nextStream++;
    const parts: Buffer[] = [];
    this.connection.streamSend(stream, REQUEST, true);
    await this.until(`a response${circumstance}`, () => {
      if (!this.connection.streamReadable(stream)) return false;
      const buffer = Buffer.allocUnsafe(2048);
      const [length, finished] = this.connection.streamRecv(stream, buffer) ?? [0, false];
      parts.push(buffer.subarray(0, length));
      return finished;
    });
    let body = '';
    for (const frames = new Cursor(Buffer.concat(parts)); !frames.atEnd;) {
      const [type, payload] = [frames.varint(), frames.octets(frames.varint())];
      if (type === DATA) body += payload;
    }
    if (!/^web-\d+$/.test(body)) throw new Error(`the response is ${JSON.stringify(body)}`);
    return body;
  }

  close(): void {
    this.connection.close(true, H3_NO_ERROR, Buffer.alloc(0));
    this.advance();
    clearTimeout(this.timer);
    this.membership.leave();
  }

  private until(what: string, isDone: () => boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      const settle = (error?: Error) => {
        clearTimeout(deadline);
        this.onProgress = () => {};
        if (error) reject(error);
        else resolve();
      };
      const deadline = setTimeout(
        () => settle(new Error(`timed out waiting for ${what}`)),
        1000 * PATIENCE_SECONDS,
      );
      this.onProgress = () => {
        try {
          if (isDone()) settle();
          else if (this.connection.isClosed() || this.connection.isDraining()) throw this.closedBefore(what);
        } catch (error) {
          settle(error);
        }
      };
      this.advance();
    });
  }

  private closedBefore(what: string): Error {
    const error = this.connection.peerError() ?? this.connection.localError();
    const reason = error ? `, with error ${error.errorCode}: ${Buffer.from(error.reason)}` : '';
    return new Error(`closed before ${what}${reason}`);
  }

  private send(datagram: Buffer): void {
    const header = parseHeader(datagram);
    if (header?.form === 'long') {
      this.resent ||= this.firstDcid?.equals(header.dcid) === true;
      this.firstDcid ??= header.dcid;
    }
    this.socket.send(datagram);
  }

  private advance(): void {
    const { connection } = this;
    // The server needs a spare CID of ours to answer on a new path.
    while (connection.isEstablished() && !connection.isDraining() && connection.sourceCidsLeft() > 0) {
      connection.newSourceCid(this.membership.newCid(), resetToken(), false);
    }
    this.onProgress();
    for (;;) {
      const datagram = Buffer.allocUnsafe(1200);
      const ready = connection.send(datagram);
      if (!ready) break;
      this.send(datagram.subarray(0, ready[0]));
    }
    clearTimeout(this.timer);
    this.timer = armTimer(connection, () => this.advance());
  }
}
