// What the example server and client share of Cloudflare's quiche, which does no I/O of its own.

import { randomBytes } from 'node:crypto';
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';
import quiche from '@matrixai/quic/native/quiche.js';
import type { Config, Connection, Host, SendInfo } from '@matrixai/quic/native/types.js';
import type { Endpoint } from 'quiclb-xdp';

export { quiche, type Config, type Connection, type Host };

export const MAX_DATAGRAM = 1350;

/** hq-interop is HTTP/0.9 over QUIC: `GET /path` on a stream, answered with the bare content. */
export function baseConfig(idleTimeoutMs: number): Config {
  const config = new quiche.Config();
  config.setApplicationProtos(['hq-interop']);
  config.setMaxIdleTimeout(idleTimeoutMs);
  config.setActiveConnectionIdLimit(4);
  return config;
}

export const toHost = ({ address, port }: Endpoint): Host => ({ host: address, port });

export const resetToken = (): bigint => BigInt(`0x${randomBytes(16).toString('hex')}`);

export async function bind({ address, port }: Endpoint): Promise<Socket> {
  const socket = createSocket({ type: isIPv6(address) ? 'udp6' : 'udp4', ipv6Only: isIPv6(address) });
  await once(socket.bind(port, address), 'listening');
  return socket;
}

/** Sends all that the connection has ready. To QUIC, a datagram that cannot be sent is just lost. */
export function flush(connection: Connection, socketFor: (path: SendInfo) => Socket | undefined): void {
  for (;;) {
    const datagram = Buffer.allocUnsafe(MAX_DATAGRAM);
    const ready = connection.send(datagram);
    if (!ready) return;
    const [length, path] = ready;
    socketFor(path)?.send(datagram, 0, length, path.to.port, path.to.host, () => {});
  }
}

/** Calls back once the connection's next time-out has passed and it has been told so. */
export function armTimer(connection: Connection, expired: () => void): NodeJS.Timeout | undefined {
  const delay = connection.timeout();
  if (delay === null) return undefined;
  return setTimeout(() => {
    connection.onTimeout();
    expired();
  }, delay + 1);
}
