// The TCP side of echoes.ts: servers that live in the test's process, greet with their number, and then stay silent.
import { once } from 'node:events';
import { createServer, Socket } from 'node:net';
import { setImmediate } from 'node:timers/promises';
import { libc, setSocketOption, socket } from '../../src/kernel/libc.js';
import { VIP } from '../../testbed/addresses.js';
import type { Lab } from '../../testbed/lab.js';
import type { Host } from '../../testbed/netns.js';
import { dial, socketAddress } from '../../testbed/tcp.js';

const [AF_INET6, SOCK_STREAM, SOL_SOCKET, SO_REUSEADDR] = [10, 1, 1, 2];

/** On all of a host's addresses. Closing it leaves its connections open. */
export function listenTcp(host: Host, port: number, onConnection: (socket: Socket) => void) {
  const [fd, address] = [host.enter(() => socket(AF_INET6, SOCK_STREAM, 0)), socketAddress('::', port)];
  setSocketOption(fd, SOL_SOCKET, SO_REUSEADDR, 1);
  if (libc.bind(fd, address, address.length) < 0) throw new Error(`cannot bind port ${port} on ${host.name}`);
  const server = createServer((accepted) => {
    host.onRemove(() => accepted.destroy());
    onConnection(accepted.on('error', () => {}));
  });
  host.onRemove(() => server.close());
  return server.listen({ fd });
}

export class TcpEcho {
  accepted = 0;
  received = 0;
  private server;

  constructor(
    private readonly host: Host,
    private readonly number: number,
  ) {
    this.listen();
  }

  listen(): void {
    this.server = listenTcp(this.host, 443, (socket) => {
      this.accepted++;
      socket.on('data', (data) => (this.received += data.length)).write(Buffer.of(this.number));
    });
  }

  stopListening(): void {
    this.server.close();
  }
}

export const startTcpEchoes = (lab: Lab) => lab.servers.map((host, index) => new TcpEcho(host, index + 1));

export interface TcpClient {
  readonly socket: Socket;
  /** The server's number, or the error that came instead. */
  readonly server: number | string;
  /** The error that has ended it since. */
  error?: string;
}

export async function connectTcp(lab: Lab, family = 4): Promise<TcpClient> {
  const fd = dial(lab.client, { from: lab.client.address[family], address: VIP[family], port: 443 });
  const socket = new Socket({ fd });
  lab.client.onRemove(() => socket.destroy());
  const server = await once(socket, 'data', { signal: AbortSignal.timeout(10_000) }).then(
    ([data]) => data[0],
    (error) => error.code,
  );
  const client: TcpClient = { socket, server };
  socket.on('error', (error: NodeJS.ErrnoException) => (client.error = error.code));
  return client;
}

/** The servers that get any of 60 new connections, and the errors. */
export async function tcpServersInUse(lab: Lab, family = 4): Promise<(number | string)[]> {
  const attempts = [];
  for (; attempts.length < 60; await setImmediate()) attempts.push(connectTcp(lab, family));
  const clients = await Promise.all(attempts);
  for (const { socket } of clients) socket.destroy();
  return [...new Set(clients.map(({ server }) => server))].sort();
}
