// The application: it knows nothing of the balancer.

import { type Content, literal, pattern } from '../common/content.js';
import { type Connection, quiche } from '../common/quiche.js';

const MAX_REQUEST = 1024;
const NOT_FOUND = 0x100;

export interface Site {
  /** The answer to `/name`. `/1000` gives that many octets of a pattern. */
  readonly name: string;
  /** By path, as in `/video.mp4`. */
  readonly files?: ReadonlyMap<string, Buffer>;
}

/** Answers the hq-interop requests of one connection. */
export class Responder {
  private readonly requests = new Map<number, string>();
  private readonly responses = new Map<number, { content: Content; sent: number }>();

  constructor(
    private readonly connection: Connection,
    private readonly site: Site,
    private readonly onRequest: (path: string) => void,
  ) {}

  /** Reads what has arrived, and writes as much as flow control allows. */
  advance(): void {
    for (const stream of this.connection.readable()) this.read(stream);
    for (const [stream, response] of this.responses) {
      const { content } = response;
      while (this.responses.has(stream)) {
        const piece = content.at(response.sent);
        const written = this.connection.streamSend(
          stream,
          piece,
          response.sent + piece.length === content.size,
        );
        if (written === null) break;
        response.sent += written;
        if (response.sent === content.size) this.responses.delete(stream);
        if (written < piece.length) break;
      }
    }
  }

  private read(stream: number): void {
    const buffer = Buffer.alloc(MAX_REQUEST);
    const [length, finished] = this.connection.streamRecv(stream, buffer) ?? [0, false];
    const request = (this.requests.get(stream) ?? '') + buffer.toString('utf8', 0, length);
    if (request.length >= MAX_REQUEST) throw new Error('the request is too long');
    this.requests.set(stream, request);
    if (!finished) return;

    this.requests.delete(stream);
    const path = /^GET (\/.*)/.exec(request)?.[1] ?? '';
    const content = this.find(path);
    this.onRequest(path);
    if (content) this.responses.set(stream, { content, sent: 0 });
    else this.connection.streamShutdown(stream, quiche.Shutdown.Write, NOT_FOUND);
  }

  private find(path: string): Content | undefined {
    const file = this.site.files?.get(path);
    if (file) return literal(file);
    if (path === '/name') return literal(Buffer.from(this.site.name));
    return /^\/\d{1,15}$/.test(path) ? pattern(Number(path.slice(1))) : undefined;
  }
}
