// Blocking UDP sockets that move datagrams in batches, so that the cost of JavaScript drops out.
import { addressOf } from '../src/kernel/ffi.js';
import { check, close, libc, libcFunction, setSocketOption, socket, u32 } from '../src/kernel/libc.js';
import { u16, wireAddress } from '../testbed/frames.js';
import type { Host } from '../testbed/netns.js';

const [AF_INET, SOCK_DGRAM, SOL_SOCKET, SO_RCVTIMEO] = [2, 2, 1, 20];
const MMSGHDR_SIZE = 64;
export const BATCH = 32;

type Batch = (fd: number, messages: Buffer, count: number, flags: number, timeout?: null) => number;
const sendmmsg = libcFunction<Batch>('int sendmmsg(int, void *, uint32_t, int)');
const recvmmsg = libcFunction<Batch>('int recvmmsg(int, void *, uint32_t, int, void *)');
const connect = libcFunction<typeof libc.bind>('int connect(int, const void *, uint32_t)');
const recvfrom = libcFunction<
  (fd: number, data: Buffer, length: number, flags: number, address: Buffer, addressLength: Buffer) => number
>('long recvfrom(int, void *, size_t, int, void *, void *)');
const sendto = libcFunction<
  (fd: number, data: Buffer, length: number, flags: number, address: Buffer, addressLength: number) => number
>('long sendto(int, const void *, size_t, int, const void *, uint32_t)');

const sockaddr = (address: string, port: number): Buffer =>
  Buffer.concat([Buffer.of(AF_INET, 0), u16(port), wireAddress(address)], 16);

export class BatchSocket {
  private readonly fd: number;
  private readonly data: Buffer;
  private readonly vector = Buffer.from(new ArrayBuffer(16));
  private readonly messages = Buffer.from(new ArrayBuffer(BATCH * MMSGHDR_SIZE));

  /** Every datagram of a batch is sent from, or received into, a copy of `payload`. */
  constructor(host: Host, payload: Buffer) {
    this.fd = host.enter(() => socket(AF_INET, SOCK_DGRAM, 0));
    host.onRemove(() => close(this.fd));
    setSocketOption(this.fd, SOL_SOCKET, SO_RCVTIMEO, Buffer.from(BigUint64Array.of(2n, 0n).buffer));
    this.data = Buffer.from(Uint8Array.from(payload).buffer);
    this.vector.writeBigUInt64LE(addressOf(this.data), 0);
    this.vector.writeBigUInt64LE(BigInt(payload.length), 8);
    for (let at = 0; at < this.messages.length; at += MMSGHDR_SIZE) {
      this.messages.writeBigUInt64LE(addressOf(this.vector), at + 16);
      this.messages.writeBigUInt64LE(1n, at + 24);
    }
  }

  bind(address: string, port: number): this {
    check(libc.bind(this.fd, sockaddr(address, port), 16), 'bind');
    return this;
  }

  connect(address: string, port: number): this {
    check(connect(this.fd, sockaddr(address, port), 16), 'connect');
    return this;
  }

  /** Receives one datagram, and answers it with `payload`. */
  answer(payload: Buffer): void {
    const [sender, length] = [Buffer.alloc(16), u32(16)];
    check(recvfrom(this.fd, Buffer.alloc(1), 1, 0, sender, length), 'receive');
    check(sendto(this.fd, payload, payload.length, 0, sender, sender.length), 'answer');
  }

  sendOther(payload: Buffer): void {
    check(libc.send(this.fd, payload, payload.length, 0), 'send');
  }

  /** Unlike `receive`, it leaves the payload to be sent alone. */
  receiveOther(): void {
    check(libc.recv(this.fd, Buffer.alloc(1), 1, 0), 'receive');
  }

  send(count: number): void {
    if (check(sendmmsg(this.fd, this.messages, count, 0), 'send') !== count)
      throw new Error('A batch was cut short.');
  }

  /** Fails if any is lost. */
  receive(count: number): void {
    for (let left = count; left > 0;)
      left -= check(recvmmsg(this.fd, this.messages, left, 0, null), 'receive');
  }
}
