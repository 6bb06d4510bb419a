// HTTPS over TCP by Node's OpenSSL, with each of the ways in which real clients and servers end a connection.
import { once } from 'node:events';
import { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, createSecureContext, type TLSSocket } from 'node:tls';
import { dial, localPort } from '../../../testbed/tcp.js';
import type { Seen } from '../parts.js';
import { SERVICE, TLS_PORT, type Origin } from '../site.js';
import { PATIENCE_SECONDS } from './socket.js';

const secureContext = createSecureContext();

/** `path` and `header` are those of the last request, and `end` is what the client does once that is answered. */
const ENDINGS: Record<string, { path?: string; header?: string; end(socket: TLSSocket): unknown }> = {
  // The server's socket is gone by then, so its kernel answers the close_notify with a reset. curl does this.
  "close_notify after the server's close": { header: 'Connection: close\r\n', end: answerClose },
  "close_notify after the server's keep-alive time-out": { path: '/brief/name', end: answerClose },
  'close_notify and FIN, and a wait for the server': {
    end: (socket) => once(socket.end(), 'end'),
  },
  // The server's own close_notify then draws a reset from the client's kernel.
  'close_notify and FIN, with no wait': { end: (socket) => once(socket.end(), 'finish') },
  // As a browser drops an idle connection.
  'FIN without close_notify': { end() {} },
};

export const TLS_ENDINGS = Object.keys(ENDINGS);

async function answerClose(socket: TLSSocket): Promise<void> {
  if (!socket.readableEnded) await once(socket, 'end');
  await new Promise((resolve) => socket.end(resolve));
}

/** Connects and asks, and asks again after each silence of so many seconds. One server must give every answer. */
export async function askNameOverTls(origin: Origin, ending: string, silences: number[] = []): Promise<Seen> {
  const { host, family, address, lossy } = origin;
  const fd = dial(host, { from: address, address: SERVICE[family], port: TLS_PORT });
  const mark = { address, port: localPort(fd), servicePort: TLS_PORT };
  const seen = { client: `TLS from ${address}, to be ended by ${ending}`, mark, lossy, server: undefined };
  const options = { secureContext, servername: 'example.com', rejectUnauthorized: false };
  const socket = connect({ ...options, socket: new Socket({ fd, allowHalfOpen: true }) });
  socket.on('timeout', () => socket.destroy(new Error('timed out')));
  // `once` reports the errors that come while it waits, and `get` those that came in a silence.
  socket.on('error', () => {});
  try {
    for (const seconds of silences) {
      seen.server = await get(socket, seen.server);
      socket.setTimeout(0);
      await sleep(1000 * seconds);
    }
    const { path, header, end } = ENDINGS[ending];
    seen.server = await get(socket, seen.server, path, header);
    await end(socket);
    return seen;
  } catch (error) {
    return { ...seen, failure: error.message };
  } finally {
    socket.destroy();
  }
}

/** nginx sends so short a response in one record. */
async function get(socket: TLSSocket, expected?: string, path = '/name', header = ''): Promise<string> {
  if (!socket.readable) throw socket.errored ?? new Error('closed in a silence');
  socket.setTimeout(1000 * PATIENCE_SECONDS);
  socket.write(`GET ${path} HTTP/1.1\r\nHost: example.com\r\n${header}\r\n`);
  const response = String(await once(socket, 'data'));
  const server = /^HTTP\/1.1 200 .*\r\n\r\n(web-\d+)$/s.exec(response)?.[1];
  if (!server || server !== (expected ?? server))
    throw new Error(`the response is ${JSON.stringify(response)}`);
  return server;
}
