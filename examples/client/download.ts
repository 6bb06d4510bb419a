// One connection: it downloads, checks every octet, perhaps moves halfway, and asks who served it.

import { randomBytes } from 'node:crypto';
import type { Socket } from 'node:dgram';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { type Endpoint, parseHeader } from 'quiclb-xdp';
import type { Content } from '../common/content.js';
import {
  armTimer,
  baseConfig,
  bind,
  type Config,
  type Connection,
  flush,
  type Host,
  quiche,
  resetToken,
  toHost,
} from '../common/quiche.js';

const CONTENT_STREAM = 0;
const NAME_STREAM = 4;
const CID_LENGTH = 8;
const TICK_MS = 20;

export interface DownloadOptions {
  readonly target: Endpoint;
  readonly path: string;
  readonly expected: Content;
  /** A bound socket to start from, which is closed at the end. Default: a new one on `from`. */
  readonly socket?: Socket;
  /** The local address. Default: the kernel chooses. */
  readonly from?: string;
  /** Halfway: `migrate` to a new path and a new CID, or `rebind` as a NAT would, unknown to QUIC. */
  readonly move?: 'migrate' | 'rebind';
  /** The local address after the move. Default: the same, with a new port. */
  readonly moveTo?: string;
  /** Reads slowly enough for the transfer to last this long. */
  readonly seconds?: number;
  /** Gives up after this long without progress. Default: 10. */
  readonly timeoutSeconds?: number;
  /** The server's certificate is checked only if `caFile` is given. */
  readonly caFile?: string;
  readonly serverName?: string;
  /** The TLS session is resumed from this file if it exists, and saved to it. */
  readonly sessionFile?: string;
  /** Sends the request in 0-RTT, if the session allows. */
  readonly earlyData?: boolean;
  readonly keyLogFile?: string;
  /** Called when the handshake is complete, or with `earlyData` when the request is sent. */
  readonly onConnected?: () => void;
}

export interface DownloadResult {
  ok: boolean;
  /** What the server calls itself, asked after the transfer. */
  server?: string;
  octets: number;
  retried: boolean;
  migrated: boolean;
  rebound: boolean;
  /** Each local endpoint in turn, with the server's CID that was last used from it. */
  paths: (Endpoint & { cid: string })[];
  error?: string;
}

/** Rejects only if it cannot start; a failed transfer gives a result with `error`. */
export async function download(options: DownloadOptions): Promise<DownloadResult> {
  const anyAddress = isIPv6(options.target.address) ? '::' : '0.0.0.0';
  const config = clientConfig(options);
  const socket = options.socket ?? (await bind({ address: options.from ?? anyAddress, port: 0 }));
  return new Promise((resolve) => new Download(options, config, socket, resolve));
}

class Download {
  private readonly result: DownloadResult = {
    ok: false,
    octets: 0,
    retried: false,
    migrated: false,
    rebound: false,
    paths: [],
  };
  private readonly connection: Connection;
  /** By the local endpoint that quiche believes it uses. */
  private readonly sockets = new Map<string, Socket>();
  private readonly ticker = setInterval(() => this.advance(), TICK_MS);
  private local: Host;
  /** The socket to move to, once it is bound. */
  private spare?: Socket;
  private abandoned?: Socket;
  private stage: 'handshake' | 'content' | 'binding' | 'bound' | 'probing' | 'name' | 'done' = 'handshake';
  private timer?: NodeJS.Timeout;
  private startedAt = 0;
  private progressAt = performance.now();

  constructor(
    private readonly options: DownloadOptions,
    config: Config,
    socket: Socket,
    private readonly resolve: (result: DownloadResult) => void,
  ) {
    const { serverName = 'example.com', target, sessionFile, keyLogFile } = options;
    this.local = toHost(socket.address());
    this.connection = quiche.Connection.connect(
      serverName,
      randomBytes(CID_LENGTH),
      this.local,
      toHost(target),
      config,
    );
    if (keyLogFile) this.connection.setKeylog(keyLogFile);
    if (sessionFile && existsSync(sessionFile)) this.connection.setSession(readFileSync(sessionFile));
    this.use(socket, this.local);
    this.advance();
  }

  private use(socket: Socket, local: Host): void {
    this.sockets.set(keyOf(local), socket);
    socket.on('message', (datagram, peer) => {
      const header = parseHeader(datagram);
      if (header?.form === 'long' && header.type === 'retry') this.result.retried = true;
      try {
        this.connection.recv(datagram, { from: toHost(peer), to: local });
      } catch {
        // quiche has dropped the datagram, or is closing the connection.
      }
      this.advance();
    });
  }

  private advance(): void {
    if (this.stage === 'done') return;
    try {
      this.checkAlive();
      // quiche allows early data only once it has sent its ClientHello.
      if (this.options.earlyData && this.stage === 'handshake') this.flush();
      if (this.connection.isEstablished() || this.connection.isInEarlyData()) this.step();
      this.flush();
    } catch (error) {
      return this.finish(error as Error);
    }
    if (this.result.ok) return this.finish();
    clearTimeout(this.timer);
    this.timer = armTimer(this.connection, () => this.advance());
  }

  private flush(): void {
    flush(this.connection, ({ from }) => this.sockets.get(keyOf(from)));
  }

  private checkAlive(): void {
    const error = this.connection.peerError() ?? this.connection.localError();
    if (error) throw new Error(`the connection was closed with error 0x${error.errorCode.toString(16)}`);
    if (performance.now() - this.progressAt > timeoutMs(this.options)) {
      throw new Error(`timed out (stage: ${this.stage})`);
    }
  }

  private step(): void {
    // The server needs a spare CID of ours to answer on a new path.
    while (this.connection.isEstablished() && this.connection.sourceCidsLeft() > 0) {
      this.connection.newSourceCid(randomBytes(CID_LENGTH), resetToken(), false);
    }
    if (this.stage === 'handshake' && this.request(CONTENT_STREAM, this.options.path)) {
      this.startedAt = this.progressAt = performance.now();
      this.stage = 'content';
      this.options.onConnected?.();
    }
    if (this.stage === 'bound') this.startMove(this.spare!);
    if (this.stage === 'probing') this.finishMigration(toHost(this.spare!.address()));
    if (this.stage === 'content') this.readContent();
    if (this.stage === 'name') this.readName();
  }

  private request(stream: number, path: string): boolean {
    return this.connection.streamSend(stream, Buffer.from(`GET ${path}\r\n`), true) !== null;
  }

  private readContent(): void {
    const { expected, move, seconds } = this.options;
    const { result } = this;
    const stopAt = move && !result.migrated && !result.rebound ? Math.floor(expected.size / 2) : Infinity;
    const share = seconds ? (performance.now() - this.startedAt) / (1000 * seconds) : 1;
    const allowed = Math.min(stopAt, share < 1 ? Math.floor(share * expected.size) : Infinity);

    while (result.octets < allowed) {
      if (!this.connection.streamReadable(CONTENT_STREAM)) return;
      const wanted = expected.at(result.octets);
      // At the end, room for one octet more shows a response that is too long.
      const buffer = Buffer.allocUnsafe(Math.min(wanted.length || 1, allowed - result.octets, 16384));
      const [length, finished] = this.connection.streamRecv(CONTENT_STREAM, buffer) ?? [0, false];
      if (!buffer.subarray(0, length).equals(wanted.subarray(0, length))) {
        throw new Error(`the content differs after octet ${result.octets}`);
      }
      result.octets += length;
      this.progressAt = performance.now();
      if (!finished) continue;
      if (result.octets < expected.size) throw new Error('the content is too short');
      this.stage = 'name';
      return;
    }
    this.progressAt = performance.now();
    if (result.octets === stopAt) this.bindSpare();
  }

  private bindSpare(): void {
    this.stage = 'binding';
    bind({ address: this.options.moveTo ?? this.local.host, port: 0 }).then(
      (socket) => {
        if (this.stage === 'done') return void socket.close();
        this.spare = socket;
        this.stage = 'bound';
        this.advance();
      },
      (error) => this.finish(error),
    );
  }

  private startMove(socket: Socket): void {
    if (this.options.move === 'rebind') {
      this.leavePath();
      this.use(socket, this.local);
      this.result.rebound = true;
      this.resume();
    } else if (this.connection.availableDcids() > 0) {
      const local = toHost(socket.address());
      this.use(socket, local);
      this.connection.probePath(local, toHost(this.options.target));
      this.stage = 'probing';
    }
  }

  private finishMigration(local: Host): void {
    if (!this.connection.isPathValidated(local, toHost(this.options.target))) return;
    this.leavePath();
    this.connection.migrateSource(local);
    this.local = local;
    this.result.migrated = true;
    this.resume();
  }

  /**
   * Nothing more is sent from the old socket, so the window opens only if the new path reaches the same
   * server. It still listens, because quiche 0.18 never resends all that was lost on an abandoned path.
   */
  private leavePath(): void {
    this.notePath();
    this.abandoned = this.sockets.get(keyOf(this.local));
    this.sockets.delete(keyOf(this.local));
  }

  private resume(): void {
    this.spare = undefined;
    this.connection.sendAckEliciting();
    this.stage = 'content';
  }

  private notePath(): void {
    const { address, port } = this.sockets.get(keyOf(this.local))!.address();
    this.result.paths.push({
      address,
      port,
      cid: Buffer.from(this.connection.destinationId()).toString('hex'),
    });
  }

  private readName(): void {
    if (this.result.server === undefined && this.request(NAME_STREAM, '/name')) this.result.server = '';
    if (!this.connection.streamReadable(NAME_STREAM)) return;
    const buffer = Buffer.alloc(4096);
    const [length, finished] = this.connection.streamRecv(NAME_STREAM, buffer) ?? [0, false];
    this.result.server += buffer.toString('utf8', 0, length);
    if (!finished) return;
    this.notePath();
    const session = this.options.sessionFile && this.connection.session();
    if (session) writeFileSync(this.options.sessionFile!, session, { mode: 0o600 });
    this.result.ok = true;
    this.connection.close(true, 0, Buffer.alloc(0));
  }

  private finish(error?: Error): void {
    if (this.stage === 'done') return;
    this.stage = 'done';
    clearInterval(this.ticker);
    clearTimeout(this.timer);
    if (error) Object.assign(this.result, { ok: false, error: error.message });
    // Lets the last datagram leave first.
    setImmediate(() => {
      for (const socket of new Set([...this.sockets.values(), this.spare, this.abandoned])) socket?.close();
      this.resolve(this.result);
    });
  }
}

const keyOf = ({ host, port }: Host): string => `${host} ${port}`;

const timeoutMs = ({ timeoutSeconds = 10 }: DownloadOptions): number => 1000 * timeoutSeconds;

function clientConfig(options: DownloadOptions): Config {
  const config = baseConfig(2 * timeoutMs(options));
  config.verifyPeer(options.caFile !== undefined);
  if (options.caFile !== undefined) config.loadVerifyLocationsFromFile(options.caFile);
  if (options.earlyData) config.enableEarlyData();
  if (options.keyLogFile) config.logKeys();
  // A small window keeps the server from running ahead of a paced or moving reader.
  const window = Math.min(Math.max(Math.floor(options.expected.size / 32), 4096), 1 << 16);
  config.setInitialMaxStreamDataBidiLocal(window);
  config.setMaxStreamWindow(window);
  config.setInitialMaxData(1 << 24);
  return config;
}
