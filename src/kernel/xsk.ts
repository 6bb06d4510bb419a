import type { node } from 'koffi';
import { addressOf, ffi } from './ffi.js';
import {
  check,
  close,
  libc,
  libcFunction,
  mmap,
  setSocketOption,
  socket,
  u32,
  type Mapping,
} from './libc.js';
import { XskRing } from './xsk-ring.js';

const AF_XDP = 44;
const SOCK_RAW = 3;
const SOL_XDP = 283;
const MSG_DONTWAIT = 0x40;
const XDP_COPY = 2;
const XDP_MMAP_OFFSETS = 1;
const XDP_UMEM_REG = 4;
const XDP_STATISTICS = 7;
/** The most that one system call transmits. */
const FRAMES_PER_SEND = 32;

/** `index` is the ring's place in `struct xdp_mmap_offsets`. */
const RINGS = {
  receive: { index: 0, option: 2, mapOffset: 0, entryWords: 4 },
  transmit: { index: 1, option: 3, mapOffset: 0x80000000, entryWords: 4 },
  fill: { index: 2, option: 5, mapOffset: 0x100000000, entryWords: 2 },
  completion: { index: 3, option: 6, mapOffset: 0x180000000, entryWords: 2 },
};

/** The most that every kernel allows. It keeps the first 256 octets of each chunk for itself. */
export const CHUNK_SIZE = 4096;

const getsockopt = libcFunction<
  (fd: number, level: number, name: number, value: Buffer, length: Buffer) => number
>('int getsockopt(int, int, int, void *, void *)');
const NOTHING = Buffer.alloc(1);

/**
 * An AF_XDP socket on one receive queue. Each frame received goes back with `recycle` or `transmit`,
 * and then `flush` tells the kernel. Every ring has room for all chunks, so none can overflow.
 */
export class XdpSocket {
  readonly fd = socket(AF_XDP, SOCK_RAW, 0);
  /** Frames are addressed by their offset in this. */
  readonly memory: Buffer;
  private readonly mappings: Pick<Mapping, 'unmap'>[] = [];
  private readonly receiveRing: XskRing;
  private readonly transmitRing: XskRing;
  private readonly fillRing: XskRing;
  private readonly completionRing: XskRing;
  private transmitting = 0;
  private overflowsSeen = 0;
  private poll?: node.PollHandle;

  /** `chunks` is a power of two. Fails with EBUSY while another socket has the queue. */
  constructor(
    ifindex: number,
    queue: number,
    private readonly chunks: number,
  ) {
    try {
      this.memory = this.registerMemory();
      this.receiveRing = this.openRing('receive');
      this.transmitRing = this.openRing('transmit');
      this.fillRing = this.openRing('fill');
      this.completionRing = this.openRing('completion');
      for (let chunk = 0; chunk < chunks; chunk++) this.fillRing.produce(chunk * CHUNK_SIZE);
      this.fillRing.publish();
      this.bind(ifindex, queue);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Takes as many waiting frames as fit in `starts` and `ends`, and returns how many that was. */
  receive(starts: Int32Array, ends: Int32Array): number {
    const ring = this.receiveRing;
    const count = Math.min(ring.backlog, starts.length);
    for (let i = 0; i < count; i++, ring.advance()) {
      starts[i] = ring.address;
      ends[i] = ring.address + ring.length;
    }
    ring.release();
    return count;
  }

  /** `address` is any offset within the frame. */
  recycle(address: number): void {
    this.fillRing.produce(address & -CHUNK_SIZE);
  }

  /** Refuses once half the chunks wait to be sent, so that a stalled device does not stop reception too. */
  transmit(start: number, end: number): boolean {
    if (this.transmitting >= this.chunks / 2) return false;
    this.transmitRing.produce(start, end - start);
    this.transmitting++;
    return true;
  }

  /** Returns whether frames still wait for the device, and so need another call. */
  flush(): boolean {
    this.transmitRing.publish();
    let calls = Math.ceil(this.transmitRing.backlog / FRAMES_PER_SEND);
    while (calls-- > 0) libc.send(this.fd, NOTHING, 0, MSG_DONTWAIT);

    const sent = this.completionRing;
    for (let count = sent.backlog; count > 0; count--, sent.advance()) {
      this.recycle(sent.address);
      this.transmitting--;
    }
    sent.release();
    this.fillRing.publish();
    return this.transmitRing.backlog > 0;
  }

  /** Calls `wake` once, from the event loop, when a frame is waiting. */
  whenReadable(wake: () => void): void {
    const onReadable = (): void => {
      this.poll?.stop();
      // koffi calls this outside Node's own scope, where an exception would be lost.
      setImmediate(wake);
    };
    if (this.poll) this.poll.start(onReadable);
    else this.poll = ffi().node.poll(this.fd, onReadable);
  }

  /** Frames that found no free chunk, or were too long for one, since the last call. */
  takeOverflows(): number {
    const total = Number(this.option(XDP_STATISTICS, 24).readBigUInt64LE(0));
    const fresh = total - this.overflowsSeen;
    this.overflowsSeen = total;
    return fresh;
  }

  /** The kernel takes the socket out of every XSKMAP, and frees the queue a moment later. */
  close(): void {
    this.poll?.close();
    for (const mapping of this.mappings) mapping.unmap();
    close(this.fd);
  }

  private registerMemory(): Buffer {
    const mapping = mmap(-1, this.chunks * CHUNK_SIZE);
    this.mappings.push(mapping);
    const region = Buffer.alloc(24); // struct xdp_umem_reg
    region.writeBigUInt64LE(addressOf(mapping.buffer), 0);
    region.writeBigUInt64LE(BigInt(mapping.buffer.length), 8);
    region.writeUInt32LE(CHUNK_SIZE, 16);
    check(
      libc.setsockopt(this.fd, SOL_XDP, XDP_UMEM_REG, region, region.length),
      'lock memory for an AF_XDP socket',
    );
    return mapping.buffer;
  }

  private openRing(name: keyof typeof RINGS): XskRing {
    const { index, option, mapOffset, entryWords } = RINGS[name];
    setSocketOption(this.fd, SOL_XDP, option, this.chunks);
    const offsets = this.option(XDP_MMAP_OFFSETS, 4 * 32);
    const [producer, consumer, entries] = [0, 8, 16].map((field) => offsets.readUInt32LE(32 * index + field));
    const ring = new XskRing(this.fd, mapOffset, { producer, consumer, entries }, this.chunks, entryWords);
    this.mappings.push(ring);
    return ring;
  }

  private bind(ifindex: number, queue: number): void {
    const address = Buffer.alloc(16); // struct sockaddr_xdp
    address.writeUInt16LE(AF_XDP, 0);
    // In zero-copy mode all the queue's traffic would arrive in our chunks, and stop when this process stalls.
    address.writeUInt16LE(XDP_COPY, 2);
    address.writeUInt32LE(ifindex, 4);
    address.writeUInt32LE(queue, 8);
    check(
      libc.bind(this.fd, address, address.length),
      `bind an AF_XDP socket to queue ${queue} of interface ${ifindex}`,
    );
  }

  private option(name: number, length: number): Buffer {
    const value = Buffer.alloc(length);
    check(getsockopt(this.fd, SOL_XDP, name, value, u32(length)), `read AF_XDP socket option ${name}`);
    return value;
  }
}
