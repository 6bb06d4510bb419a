// The HTTP server behind --metrics. No client can make it hold much, or keep another out.

import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { formatEndpoint } from '../../config/values/address.js';
import {
  METRICS_ADDRESS_REMEDY,
  NOT_A_METRICS_ADDRESS,
  splitMetricsAddress,
  type MetricsAddress,
} from '../../config/values/metrics.js';
import { quote } from '../../config/values/text.js';
import { OperatorError, UsageError } from '../../errors.js';
import { log } from '../log.js';

export const MAX_CONNECTIONS = 64;
const CONNECTION_LIFETIME_MS = 30_000;

export interface Answer {
  readonly status: number;
  readonly body: string | Buffer;
  readonly headers?: Readonly<Record<string, string>>;
}

export function parseMetricsAddress(text: string): MetricsAddress {
  const address = splitMetricsAddress(text);
  if (address) return address;
  throw new UsageError(`--metrics ${quote(text)} ${NOT_A_METRICS_ADDRESS}`, METRICS_ADDRESS_REMEDY);
}

export class Listener {
  private readonly server: Server;
  /** Oldest first. */
  private readonly sockets = new Set<Socket>();

  constructor(
    readonly address: MetricsAddress,
    private readonly answer: (path: string) => Answer | Promise<Answer>,
  ) {
    this.server = createServer((request, response) => void this.respond(request, response));
    this.server.maxRequestsPerSocket = 1;
    this.server.on('connection', (socket) => this.admit(socket));
    this.server.on('error', (error) => {
      if (this.server.listening) log.warning(`cannot accept a connection for metrics: ${error.message}`);
    });
    // It must not keep a failed `attach` from exiting.
    this.server.unref();
  }

  get name(): string {
    return formatEndpoint({ address: this.address.host ?? '', port: this.address.port });
  }

  /** Returns false if the port is taken. */
  async listen(): Promise<boolean> {
    if (this.server.listening) return true;
    try {
      await once(this.server.listen({ ...this.address, ipv6Only: this.address.host === '::' }), 'listening');
      return true;
    } catch (error) {
      const { code, syscall, message } = error as NodeJS.ErrnoException;
      if (code === 'EADDRINUSE') return false;
      if (code === 'EACCES')
        throw this.refusal('the port is privileged', 'Choose one above 1023, or add CAP_NET_BIND_SERVICE.');
      if (code === 'EADDRNOTAVAIL' || syscall === 'getaddrinfo')
        throw this.refusal('this host has no such address', 'Choose one that `ip address` lists.');
      throw this.refusal(message, 'Choose another address.');
    }
  }

  refusal(cause: string, remedy: string): OperatorError {
    return new OperatorError(`cannot serve metrics on ${this.name}: ${cause}`, remedy);
  }

  close(): void {
    this.server.close();
    for (const socket of this.sockets) socket.destroy();
  }

  /** The oldest connection makes room: refusing the newest would let idle clients shut Prometheus out. */
  private admit(socket: Socket): void {
    if (this.sockets.size >= MAX_CONNECTIONS) {
      const [oldest] = this.sockets;
      this.sockets.delete(oldest.destroy());
    }
    this.sockets.add(socket.unref());
    const deadline = setTimeout(() => socket.destroy(), CONNECTION_LIFETIME_MS).unref();
    socket.on('close', () => {
      clearTimeout(deadline);
      this.sockets.delete(socket);
    });
  }

  private async respond(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { status, body, headers } = await this.answerTo(request);
    response.writeHead(status, {
      'Content-Type': 'text/plain; charset=utf-8',
      'Content-Length': Buffer.byteLength(body),
      'X-Content-Type-Options': 'nosniff',
      Connection: 'close',
      ...headers,
    });
    response.end(body);
  }

  private async answerTo({ method, url = '' }: IncomingMessage): Promise<Answer> {
    if (method !== 'GET' && method !== 'HEAD')
      return { status: 405, body: 'Use GET.\n', headers: { Allow: 'GET, HEAD' } };
    try {
      return await this.answer(url.split('?')[0]);
    } catch (error) {
      log.failure('answer a request for metrics', error);
      return { status: 500, body: "See the agent's log.\n" };
    }
  }
}
