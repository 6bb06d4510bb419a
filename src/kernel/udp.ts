// A UDP socket that is polled. Unlike node:dgram, it never queues, so "sent" and "nothing came" mean just that.
import { constants } from 'node:os';
import { AF_INET, AF_INET6, packAddress } from './ip.js';
import {
  check,
  close,
  closeOnError,
  errno,
  hasCode,
  libc,
  libcFunction,
  setSocketOption,
  socket,
  u32,
} from './libc.js';

const SOCK_DGRAM = 2;
const SOCK_NONBLOCK = 0x800;
const SOL_SOCKET = 1;
const SO_SNDBUFFORCE = 32;
const SO_RCVBUFFORCE = 33;
const IPPROTO_IPV6 = 41;
const IPV6_V6ONLY = 26;
const SOCKADDR_IN6_SIZE = 28;

const sendto = libcFunction<
  (fd: number, data: Buffer, length: number, flags: number, to: Buffer, toLength: number) => number
>('long sendto(int, const void *, size_t, int, const void *, uint32_t)');
const getsockname = libcFunction<(fd: number, address: Buffer, length: Buffer) => number>(
  'int getsockname(int, void *, void *)',
);

/** A `sockaddr_in6` for a socket of both families; else a `sockaddr_in`, or nothing for an IPv6 address. */
function socketAddress(family: number, address: string, port: number): Buffer | undefined {
  const { bytes } = packAddress(address);
  if (family === AF_INET && bytes.length > 4) return undefined;
  const packed = Buffer.alloc(SOCKADDR_IN6_SIZE);
  packed.writeUInt16LE(family, 0);
  packed.writeUInt16BE(port, 2);
  if (family === AF_INET6 && bytes.length === 4) packed.writeUInt16BE(0xffff, 18);
  bytes.copy(packed, family === AF_INET ? 4 : 24 - bytes.length);
  return packed;
}

export class PolledSocket {
  /** Binds an ephemeral port in every family that the kernel has. The buffers need CAP_NET_ADMIN. */
  static open(bufferOctets: number): PolledSocket {
    try {
      return new PolledSocket(AF_INET6, bufferOctets);
    } catch (error) {
      if (!hasCode(error, 'EAFNOSUPPORT')) throw error;
      return new PolledSocket(AF_INET, bufferOctets);
    }
  }

  readonly port: number;
  private readonly fd: number;
  private readonly inbox = Buffer.alloc(2048);

  private constructor(
    private readonly family: number,
    bufferOctets: number,
  ) {
    const fd = (this.fd = socket(family, SOCK_DGRAM | SOCK_NONBLOCK, 0));
    this.port = closeOnError(fd, () => {
      if (family === AF_INET6) setSocketOption(fd, IPPROTO_IPV6, IPV6_V6ONLY, 0);
      setSocketOption(fd, SOL_SOCKET, SO_SNDBUFFORCE, bufferOctets);
      setSocketOption(fd, SOL_SOCKET, SO_RCVBUFFORCE, bufferOctets);
      const address = Buffer.alloc(SOCKADDR_IN6_SIZE);
      address.writeUInt16LE(family);
      check(libc.bind(fd, address, address.length), 'bind a UDP socket');
      check(getsockname(fd, address, u32(address.length)), "read a socket's port");
      return address.readUInt16BE(2);
    });
  }

  /** Prepares a destination for `send`. Undefined if the kernel lacks its family. */
  destination(address: string, port: number): Buffer | undefined {
    return socketAddress(this.family, address, port);
  }

  /** `busy`: this host is short of memory. `refused`: it has no route, or a firewall rule forbids it. */
  send(datagram: Buffer, destination: Buffer): 'sent' | 'busy' | 'refused' {
    if (sendto(this.fd, datagram, datagram.length, 0, destination, destination.length) >= 0) return 'sent';
    const { EAGAIN, ENOBUFS, ENOMEM } = constants.errno;
    return [EAGAIN, ENOBUFS, ENOMEM].includes(errno()) ? 'busy' : 'refused';
  }

  /** The oldest datagram that waits. The next call overwrites it. */
  receive(): Buffer | undefined {
    const length = libc.recv(this.fd, this.inbox, this.inbox.length, 0);
    return length < 0 ? undefined : this.inbox.subarray(0, length);
  }

  close(): void {
    close(this.fd);
  }
}
