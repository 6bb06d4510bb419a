// The kernel's own TCP sockets in a test host, for tests that choose each system call. None of them waits.
import { close, libc, libcFunction, setSocketOption, socket, u32 } from '../../src/kernel/libc.js';
import type { Host } from '../../testbed/host.js';
import { connect, NO_LINGER, socketAddress } from '../../testbed/tcp.js';

const [SOCK_STREAM, SOCK_NONBLOCK, MSG_NOSIGNAL, SHUT_WR] = [1, 0x800, 0x4000, 1];
const [SOL_SOCKET, SO_LINGER, SOL_TCP, TCP_INFO] = [1, 13, 6, 11];
const [TCP_LAST_ACK, TCP_CLOSING] = [9, 11];

const listen = libcFunction<(fd: number, backlog: number) => number>('int listen(int, int)');
const accept4 = libcFunction<(fd: number, address: Buffer, length: Buffer, flags: number) => number>(
  'int accept4(int, void *, void *, int)',
);
const shutdown = libcFunction<(fd: number, how: number) => number>('int shutdown(int, int)');
const getsockopt = libcFunction<
  (fd: number, level: number, name: number, value: Buffer, length: Buffer) => number
>('int getsockopt(int, int, int, void *, void *)');
const getsockname = libcFunction<(fd: number, address: Buffer, length: Buffer) => number>(
  'int getsockname(int, void *, void *)',
);
const scratch = Buffer.alloc(65_536);

/** Errors are ignored, as a peer's reset may come at any time. */
export class TcpSocket {
  isClosed = false;

  private constructor(
    private readonly host: Host,
    private readonly fd: number,
    /** Only a socket that was accepted has it. */
    readonly peerPort?: number,
  ) {
    host.onRemove(() => this.close());
  }

  private static open(host: Host, address: Buffer): TcpSocket {
    return new TcpSocket(
      host,
      host.enter(() => socket(address.readUInt16LE(0), SOCK_STREAM | SOCK_NONBLOCK, 0)),
    );
  }

  static listen(host: Host, address: string, port: number): TcpSocket {
    const local = socketAddress(address, port);
    const listener = TcpSocket.open(host, local);
    if (libc.bind(listener.fd, local, local.length) < 0 || listen(listener.fd, 1024) < 0)
      throw new Error(`cannot listen on ${address} ${port}`);
    return listener;
  }

  static connect(host: Host, address: string, port: number, ownPort = 0): TcpSocket {
    const remote = socketAddress(address, port);
    const client = TcpSocket.open(host, remote);
    const local = socketAddress(address.includes(':') ? '::' : '0.0.0.0', ownPort);
    if (ownPort && libc.bind(client.fd, local, local.length) < 0)
      throw new Error(`cannot bind port ${ownPort}`);
    connect(client.fd, remote, remote.length);
    return client;
  }

  accept(): TcpSocket | undefined {
    const client = Buffer.alloc(28);
    const fd = accept4(this.fd, client, u32(client.length), SOCK_NONBLOCK);
    return fd < 0 ? undefined : new TcpSocket(this.host, fd, client.readUInt16BE(2));
  }

  get localPort(): number {
    const local = Buffer.alloc(28);
    getsockname(this.fd, local, u32(local.length));
    return local.readUInt16BE(2);
  }

  /** Both ends have sent a FIN, and only the ACK of ours is due. `reset` then sends nothing (RFC 9293, 3.10.5). */
  get awaitsLastAck(): boolean {
    const state = Buffer.alloc(1);
    getsockopt(this.fd, SOL_TCP, TCP_INFO, state, u32(state.length));
    return state[0] === TCP_LAST_ACK || state[0] === TCP_CLOSING;
  }

  write(length: number): void {
    libc.send(this.fd, scratch, length, MSG_NOSIGNAL);
  }

  read(): void {
    while (libc.recv(this.fd, scratch, scratch.length, 0) > 0);
  }

  halfClose(): void {
    shutdown(this.fd, SHUT_WR);
  }

  /** With data unread, that is a reset too. */
  close(): void {
    if (!this.isClosed) close(this.fd);
    this.isClosed = true;
  }

  reset(): void {
    setSocketOption(this.fd, SOL_SOCKET, SO_LINGER, NO_LINGER);
    this.close();
  }
}
