// Short HTTP connections from inside a test host, cheap enough to make thousands a second. They are bare
// descriptors that one timer polls, since a stream of Node's costs more than the kernel spends on the connection.
import { constants } from 'node:os';
import { packAddress } from '../src/kernel/ip.js';
import {
  check,
  close,
  closeOnError,
  errno,
  libc,
  libcFunction,
  setSocketOption,
  socket,
  SystemError,
} from '../src/kernel/libc.js';
import type { Host } from './host.js';

const [SOCK_STREAM, SOCK_NONBLOCK, MSG_NOSIGNAL] = [1, 0x800, 0x4000];
const [SOL_IP, IP_BIND_ADDRESS_NO_PORT] = [0, 24];
const [SOL_SOCKET, SO_LINGER] = [1, 13];
const [SOL_TCP, TCP_INFO, TOTAL_RETRANS_AT] = [6, 11, 100];
const { EAGAIN, EINPROGRESS } = constants.errno;

const [POLLIN, POLLOUT] = [1, 4];

const POLL_MS = 5;
/** Linux resends nothing sooner. */
const LEAST_RTO_MS = 200;
/** Entering a host costs more than a socket does. */
const SOCKETS_PER_VISIT = 64;
export const NO_LINGER = Buffer.from(Int32Array.of(1, 0).buffer);

export const connect = libcFunction<(fd: number, address: Buffer, length: number) => number>(
  'int connect(int, const void *, uint32_t)',
);
const getsockname = libcFunction<(fd: number, address: Buffer, length: Uint32Array) => number>(
  'int getsockname(int, void *, void *)',
);
const poll = libcFunction<(fds: Int32Array, count: number, milliseconds: number) => number>(
  'int poll(void *, unsigned long, int)',
);
const getsockopt = libcFunction<
  (fd: number, level: number, name: number, value: Buffer, length: Buffer) => number
>('int getsockopt(int, int, int, void *, void *)');

/** Who ends a connection, and so who keeps its ports in TIME_WAIT. After the client's reset, nobody does. */
export const ENDINGS = ['server', 'client', 'reset'] as const;

export interface Request {
  readonly from: string;
  readonly address: string;
  readonly port: number;
  readonly path: string;
  readonly ending: (typeof ENDINGS)[number];
  readonly timeoutMs: number;
  /** Is told the client's port. */
  readonly onDial?: (port: number) => void;
}

export interface Response {
  readonly body: string;
  /** The client had to send a segment again. */
  readonly resent: boolean;
}

interface Connection {
  readonly fd: number;
  readonly deadline: number;
  isSent: boolean;
  /** Takes it as far as it can go without waiting. */
  step(): void;
}

const connections = new Set<Connection>();
const spareSockets = new WeakMap<Host, Record<number, number[]>>();
const packedAddresses = new Map<string, Buffer>();
let timer: NodeJS.Timeout | undefined;
const scratch = Buffer.alloc(2048);

/** Resolves to a 200, whose body must be short. */
export function httpGet(host: Host, request: Request): Promise<Response> {
  return new Promise((resolve, reject) => {
    const { path, ending, timeoutMs } = request;
    const fd = dial(host, request);
    request.onDial?.(localPort(fd));
    const began = performance.now();
    const text = Buffer.from(
      `GET ${path} HTTP/1.${ending === 'server' ? 0 : 1}\r\nHost: example.com\r\n\r\n`,
    );
    let received = '';

    const progress = (): string | undefined => {
      // Sending waits for the handshake, and fails if that does.
      connection.isSent ||=
        unlessWaiting(libc.send(fd, text, text.length, MSG_NOSIGNAL), 'connect') !== undefined;
      while (connection.isSent) {
        const length = unlessWaiting(libc.recv(fd, scratch, scratch.length, 0), 'read the answer');
        if (length === undefined) break;
        received += scratch.toString('latin1', 0, length);
        const body = bodyOf(received);
        if (body !== undefined && (length === 0 || ending !== 'server')) return body;
        if (length === 0) throw new Error(`the answer was "${received.slice(0, 40)}"`);
      }
      if (performance.now() > connection.deadline)
        throw new Error(`no answer to its ${connection.isSent ? 'request' : 'SYN'}`);
    };
    const step = (): void => {
      try {
        const body = progress();
        if (body === undefined) return;
        resolve({ body, resent: performance.now() - began > LEAST_RTO_MS && retransmissions(fd) > 0 });
      } catch (error) {
        reject(error);
      }
      if (ending === 'reset') setSocketOption(fd, SOL_SOCKET, SO_LINGER, NO_LINGER);
      close(fd);
      connections.delete(connection);
    };
    const connection: Connection = { fd, deadline: began + timeoutMs, isSent: false, step };
    connections.add(connection);
    timer ??= setInterval(pollAll, POLL_MS);
  });
}

function pollAll(): void {
  const all = [...connections];
  // A `struct pollfd` is the descriptor, and then the events wanted and those found, of 16 bits each.
  const fds = Int32Array.from(all.flatMap(({ fd, isSent }) => [fd, isSent ? POLLIN : POLLOUT]));
  poll(fds, all.length, 0);
  const now = performance.now();
  all.forEach((connection, index) => {
    if (fds[2 * index + 1] >> 16 || now > connection.deadline) connection.step();
  });
  if (connections.size === 0) timer = void clearInterval(timer);
}

/** Returns a descriptor that has sent its SYN, and does not block. */
export function dial(
  host: Host,
  { from, address, port }: Pick<Request, 'from' | 'address' | 'port'>,
  ownPort = 0,
): number {
  const [local, remote] = [socketAddress(from, ownPort), socketAddress(address, port)];
  const fd = takeSocket(host, local.readUInt16LE(0));
  closeOnError(fd, () => {
    // Else `bind` searches for a port that no socket of the host has, those in TIME_WAIT included.
    setSocketOption(fd, SOL_IP, IP_BIND_ADDRESS_NO_PORT, 1);
    check(libc.bind(fd, local, local.length), `bind to ${from}`);
    unlessWaiting(connect(fd, remote, remote.length), 'connect');
  });
  return fd;
}

export function localPort(fd: number): number {
  check(getsockname(fd, scratch, Uint32Array.of(scratch.length)), "read a socket's port");
  return scratch.readUInt16BE(2);
}

function takeSocket(host: Host, family: number): number {
  if (!spareSockets.has(host)) {
    spareSockets.set(host, {});
    host.onRemove(() => Object.values(spareSockets.get(host)!).flat().forEach(close));
  }
  const spare = (spareSockets.get(host)![family] ??= []);
  if (spare.length === 0) {
    host.enter(() => {
      while (spare.length < SOCKETS_PER_VISIT) spare.push(socket(family, SOCK_STREAM | SOCK_NONBLOCK, 0));
    });
  }
  return spare.pop()!;
}

export function socketAddress(address: string, port: number): Buffer {
  const known = packedAddresses.get(`${address} ${port}`);
  if (known) return known;
  const { family, bytes } = packAddress(address);
  const packed = Buffer.alloc(bytes.length === 4 ? 16 : 28);
  packed.writeUInt16LE(family, 0);
  packed.writeUInt16BE(port, 2);
  bytes.copy(packed, bytes.length === 4 ? 4 : 8);
  packedAddresses.set(`${address} ${port}`, packed);
  return packed;
}

function unlessWaiting(result: number, action: string): number | undefined {
  if (result >= 0) return result;
  const code = errno();
  if (code !== EAGAIN && code !== EINPROGRESS) throw new SystemError(action, code);
}

/** The body, once all of a 200 has arrived. */
function bodyOf(response: string): string | undefined {
  const [, length, body] = /^HTTP\/1.1 200 .*?Content-Length: (\d+).*?\r\n\r\n(.*)/s.exec(response) ?? [];
  return body?.length === Number(length) ? body : undefined;
}

function retransmissions(fd: number): number {
  const length = Buffer.from(Uint32Array.of(TOTAL_RETRANS_AT + 4).buffer);
  check(getsockopt(fd, SOL_TCP, TCP_INFO, scratch, length), 'read TCP_INFO');
  return scratch.readUInt32LE(TOTAL_RETRANS_AT);
}
