// WebSockets over TLS, by the `ws` package at both ends. nginx passes them to a server on its own host.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { Socket } from 'node:net';
import { connect, createSecureContext } from 'node:tls';
import { WebSocket, WebSocketServer } from 'ws';
import { dial, localPort } from '../../../testbed/tcp.js';
import { listenTcp } from '../../network/tcp-echoes.js';
import { CHAT_PORT, type Nginx } from '../nginx.js';
import type { Seen } from '../parts.js';
import { SERVICE, TLS_PORT, type Origin } from '../site.js';
import { PATIENCE_SECONDS } from './socket.js';

const secureContext = createSecureContext();

/** A message is a number of seconds. After that long, the server says its name and the address that nginx saw. */
export function serveChat({ host, name }: Nginx): void {
  const server = createServer();
  new WebSocketServer({ server }).on('connection', (socket, { headers }) => {
    const answer = () => socket.send(`${name} ${headers['x-real-ip']}`);
    socket.on('message', (seconds) => setTimeout(answer, 1000 * Number(seconds))).on('error', () => {});
  });
  listenTcp(host, CHAT_PORT, (socket) => server.emit('connection', socket));
}

/** The server ends each silence, so its packet must find a way back that the client has not just shown it. */
export async function chat({ host, family, address, lossy }: Origin, silences: number[]): Promise<Seen> {
  const fd = dial(host, { from: address, address: SERVICE[family], port: TLS_PORT });
  const mark = { address, port: localPort(fd), servicePort: TLS_PORT };
  const seen = { client: `WebSocket from ${address}`, mark, lossy, server: undefined };
  const options = { secureContext, servername: 'example.com', rejectUnauthorized: false };
  const createConnection = () => connect({ ...options, socket: new Socket({ fd }) });
  const socket = new WebSocket('wss://example.com/chat', { createConnection }).on('error', () => {});
  const next = (event: string, seconds = 0) =>
    once(socket, event, { signal: AbortSignal.timeout(1000 * (seconds + PATIENCE_SECONDS)) });
  try {
    await next('open');
    for (const seconds of [0, ...silences]) {
      socket.send(String(seconds));
      const answer = String((await next('message', seconds))[0]);
      seen.server ??= answer.split(' ')[0];
      if (answer !== `${seen.server} ${address}`) throw new Error(`the answer is "${answer}"`);
    }
    socket.close(1000);
    const [code] = await next('close');
    if (code !== 1000) throw new Error(`it was closed with ${code}`);
    return seen;
  } catch (error) {
    return { ...seen, failure: error.message };
  } finally {
    socket.terminate();
  }
}
