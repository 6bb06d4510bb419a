// A UDP socket that is polled. Unlike node:dgram, it never queues, so "sent" and "nothing came" mean just that.
import { constants } from 'node:os';
import { addressOf } from '../ffi.js';
import { AF_INET, AF_INET6, packAddress } from '../ip.js';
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
} from '../libc.js';
import {
  IPPROTO_IP,
  IPPROTO_IPV6,
  IPV6_V6ONLY,
  sendto,
  SO_RCVBUFFORCE,
  SOCK_DGRAM,
  SOCK_NONBLOCK,
  SOCKADDR_IN6_SIZE,
  socketAddress,
  SOL_SOCKET,
} from './common.js';

const SO_SNDBUFFORCE = 32;
const IP_RECVERR = 11;
const IPV6_RECVERR = 25;
const MSG_ERRQUEUE = 0x2000;
const CMSG_HEADER_SIZE = 16;
/** A call also fails, once, for an ICMP error that some earlier datagram drew. */
const TRIES = 4;

/** Why a datagram did not reach a socket. */
const SO_NO_CHECK = 11;
const SOL_UDP = 17;
const [UDP_NO_CHECK6_TX, UDP_NO_CHECK6_RX] = [101, 102];

export type Refusal = 'port unreachable' | 'unreachable' | 'prohibited';

/** By a `struct sock_extended_err`. Undefined for errors that say nothing of the destination, such as too-big. */
function refusalOf(error: Buffer): Refusal | undefined {
  const { ECONNREFUSED, EACCES, EMSGSIZE } = constants.errno;
  const [number, origin, type, code] = [error.readUInt32LE(0), error[4], error[5], error[6]];
  const [fromIcmp, fromIcmp6] = [origin === 2, origin === 3];
  if (number === EMSGSIZE || !(fromIcmp || fromIcmp6)) return undefined;
  if (number === ECONNREFUSED) return 'port unreachable';
  // The errno of IPv4's three "administratively prohibited" codes is that of a missing host or network.
  const prohibited = fromIcmp ? type === 3 && [9, 10, 13].includes(code) : number === EACCES;
  return prohibited ? 'prohibited' : 'unreachable';
}

const recvmsg = libcFunction<(fd: number, message: Buffer, flags: number) => number>(
  'long recvmsg(int, void *, int)',
);
const getsockname = libcFunction<(fd: number, address: Buffer, length: Buffer) => number>(
  'int getsockname(int, void *, void *)',
);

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
  private readonly control = Buffer.alloc(128);
  private readonly vector = Buffer.alloc(16);
  private readonly message = Buffer.alloc(56);

  private constructor(
    readonly family: number,
    bufferOctets: number,
  ) {
    const fd = (this.fd = socket(family, SOCK_DGRAM | SOCK_NONBLOCK, 0));
    this.port = closeOnError(fd, () => {
      if (family === AF_INET6) setSocketOption(fd, IPPROTO_IPV6, IPV6_V6ONLY, 0);
      if (family === AF_INET6) setSocketOption(fd, IPPROTO_IPV6, IPV6_RECVERR, 1);
      setSocketOption(fd, IPPROTO_IP, IP_RECVERR, 1);
      setSocketOption(fd, SOL_SOCKET, SO_SNDBUFFORCE, bufferOctets);
      setSocketOption(fd, SOL_SOCKET, SO_RCVBUFFORCE, bufferOctets);
      const address = Buffer.alloc(SOCKADDR_IN6_SIZE);
      address.writeUInt16LE(family);
      check(libc.bind(fd, address, address.length), 'bind a UDP socket');
      check(getsockname(fd, address, u32(address.length)), "read a socket's port");
      return address.readUInt16BE(2);
    });
  }

  /** Sends no checksums, and takes datagrams without one, as a tunnel may over IPv6 too (RFC 6935). */
  doWithoutChecksums(): void {
    setSocketOption(this.fd, SOL_SOCKET, SO_NO_CHECK, 1);
    if (this.family !== AF_INET6) return;
    for (const option of [UDP_NO_CHECK6_TX, UDP_NO_CHECK6_RX]) setSocketOption(this.fd, SOL_UDP, option, 1);
  }

  /** Prepares a destination for `send`. Undefined if the kernel lacks its family. */
  destination(address: string, port: number): Buffer | undefined {
    const isIpv4 = packAddress(address).family === AF_INET;
    if (this.family === AF_INET) return isIpv4 ? socketAddress(address, port) : undefined;
    return socketAddress(isIpv4 ? `::ffff:${address}` : address, port);
  }

  /** `busy`: this host is short of memory. A refusal is this host's own: it has no route, or a rule forbids it. */
  send(datagram: Buffer, destination: Buffer): 'sent' | 'busy' | Refusal {
    for (let tries = 0; tries < TRIES; tries++) {
      if (sendto(this.fd, datagram, datagram.length, 0, destination, destination.length) >= 0) return 'sent';
    }
    const { EAGAIN, ENOBUFS, ENOMEM, ECONNREFUSED, EPERM, EACCES } = constants.errno;
    if ([EAGAIN, ENOBUFS, ENOMEM, ECONNREFUSED].includes(errno())) return 'busy';
    return [EPERM, EACCES].includes(errno()) ? 'prohibited' : 'unreachable';
  }

  /** The oldest datagram that waits. The next call overwrites it. */
  receive(): Buffer | undefined {
    for (let tries = 0; tries < TRIES; tries++) {
      const length = libc.recv(this.fd, this.inbox, this.inbox.length, 0);
      if (length >= 0) return this.inbox.subarray(0, length);
      if (errno() === constants.errno.EAGAIN) break;
    }
    return undefined;
  }

  /**
   * The oldest ICMP error that waits, with as much of our datagram as it quotes, which the next call overwrites.
   * Errors take room from datagrams until they are read.
   */
  receiveError(): { quoted: Buffer; refusal?: Refusal } | undefined {
    const { inbox, control, vector, message } = this;
    // A struct iovec, and the fields of a struct msghdr that point at it and at room for the error.
    vector.writeBigUInt64LE(addressOf(inbox), 0);
    vector.writeUInt32LE(inbox.length, 8);
    message.writeBigUInt64LE(addressOf(vector), 16);
    message.writeUInt32LE(1, 24);
    message.writeBigUInt64LE(addressOf(control), 32);
    message.writeUInt32LE(control.length, 40);
    const length = recvmsg(this.fd, message, MSG_ERRQUEUE);
    if (length < 0) return undefined;
    return { quoted: inbox.subarray(0, length), refusal: refusalOf(control.subarray(CMSG_HEADER_SIZE)) };
  }

  close(): void {
    close(this.fd);
  }
}
