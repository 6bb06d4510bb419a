// TCP sockets that carry no data: one that only holds a port, and one that only asks whether a server listens.

import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import { AF_INET6, packAddress } from '../ip.js';
import { check, close, closeOnError, errno, libc, libcFunction, setSocketOption, socket } from '../libc.js';
import { PollSet } from '../poll.js';
import {
  IPPROTO_IPV6,
  IPV6_V6ONLY,
  SOCK_NONBLOCK,
  SOCKADDR_IN6_SIZE,
  socketAddress,
  SOL_SOCKET,
} from './common.js';

const SOCK_STREAM = 1;
const [IPPROTO_TCP, TCP_QUICKACK] = [6, 12];
const SO_LINGER = 13;
const NO_LINGER = Buffer.from(Int32Array.of(1, 0).buffer);

const connect = libcFunction<(fd: number, address: Buffer, length: number) => number>(
  'int connect(int, const void *, uint32_t)',
);

/** Keeps the host's sockets off a TCP port, in IPv4 and, with AF_INET6, in IPv6. Returns the descriptor that holds it. */
export function holdPort(family: number, port: number): number {
  const fd = socket(family, SOCK_STREAM, 0);
  return closeOnError(fd, () => {
    if (family === AF_INET6) setSocketOption(fd, IPPROTO_IPV6, IPV6_V6ONLY, 0);
    const address = Buffer.alloc(SOCKADDR_IN6_SIZE);
    address.writeUInt16BE(port, address.writeUInt16LE(family));
    check(libc.bind(fd, address, address.length), `bind TCP port ${port}`);
    return fd;
  });
}

/**
 * Sends a SYN, and a reset when it is closed. Linux holds back the handshake's last ACK for 200 ms, so if it is closed
 * sooner, the server's program has no connection to accept, or to log.
 */
export class HalfOpen {
  /** Those that have connected or failed. */
  static settled(sockets: readonly HalfOpen[]): HalfOpen[] {
    const set = new PollSet(
      sockets.map(({ fd }) => fd),
      'writable',
    );
    if (sockets.length > 0) set.wait(0);
    return sockets.filter((each, index) => each.error !== undefined || set.isReady(index));
  }

  private readonly fd: number;
  private readonly destination: Buffer;
  private error?: string;

  constructor(address: string, port: number) {
    this.destination = socketAddress(address, port);
    const fd = (this.fd = socket(packAddress(address).family, SOCK_STREAM | SOCK_NONBLOCK, 0));
    closeOnError(fd, () => {
      setSocketOption(fd, IPPROTO_TCP, TCP_QUICKACK, 0);
      setSocketOption(fd, SOL_SOCKET, SO_LINGER, NO_LINGER);
    });
    this.connect();
  }

  /** Once it has settled: the name of the errno, or undefined if the server has answered. */
  failure(): string | undefined {
    if (this.error === undefined) this.connect();
    return this.error;
  }

  close(): void {
    close(this.fd);
  }

  /** A second call gives the result of the first. */
  private connect(): void {
    const { EINPROGRESS, EISCONN } = constants.errno;
    if (connect(this.fd, this.destination, this.destination.length) === 0) return;
    if (errno() !== EINPROGRESS && errno() !== EISCONN) this.error = getSystemErrorName(-errno());
  }
}
