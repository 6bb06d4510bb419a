import { constants } from 'node:os';
import { addressOf } from '../ffi.js';
import {
  check,
  close,
  errno,
  libc,
  libcFunction,
  mmap,
  setSocketOption,
  socket,
  u32,
  type Mapping,
} from '../libc.js';
import { MSG_DONTWAIT, SOCK_RAW } from './common.js';
import { XskRing } from './xsk-ring.js';

const AF_XDP = 44;
const SOL_XDP = 283;
const XDP_SHARED_UMEM = 1;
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

export interface SocketCounts {
  /** Frames received, and overflows that `takeOverflows` has reported. */
  arrived: number;
  /** Frames that `transmit` took. */
  queued: number;
  /** Those of them that the device took. */
  sent: number;
}

/**
 * AF_XDP on one receive queue. It has several lanes: sockets that share their memory, so that one can overflow
 * while the others do not. Each frame received goes back with `recycle` or `transmit`, and then `flush` tells
 * the kernel.
 */
export class XdpSocket {
  /** One for each lane. The first also transmits. */
  readonly fds: number[] = [];
  /** Frames are addressed by their offset in this. */
  readonly memory: Buffer;
  private readonly mappings: Pick<Mapping, 'unmap'>[] = [];
  private readonly receiveRings: XskRing[] = [];
  private readonly transmitRing: XskRing;
  private readonly fillRing: XskRing;
  private readonly completionRing: XskRing;
  private transmitting = 0;
  private overflowsSeen = 0;
  private counts: SocketCounts = { arrived: 0, queued: 0, sent: 0 };

  /** `chunks` and each lane's size are powers of two. Fails with EBUSY while another socket has the queue. */
  constructor(
    ifindex: number,
    queue: number,
    private readonly chunks: number,
    laneSizes: readonly number[],
  ) {
    try {
      for (const size of laneSizes) {
        const fd = socket(AF_XDP, SOCK_RAW, 0);
        this.fds.push(fd);
        this.receiveRings.push(this.openRing(fd, 'receive', size));
      }
      const [first] = this.fds;
      this.memory = this.registerMemory(first);
      this.transmitRing = this.openRing(first, 'transmit', chunks);
      this.fillRing = this.openRing(first, 'fill', chunks);
      this.completionRing = this.openRing(first, 'completion', chunks);
      for (let chunk = 0; chunk < chunks; chunk++) this.fillRing.produce(chunk * CHUNK_SIZE);
      this.fillRing.publish();
      for (const fd of this.fds) bind(fd, ifindex, queue, first);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Takes as many of a lane's frames as fit in `starts` and `ends`, and returns how many that was. */
  receive(lane: number, starts: Int32Array, ends: Int32Array): number {
    const ring = this.receiveRings[lane];
    const count = Math.min(ring.backlog, starts.length);
    if (count === 0) return 0;
    for (let i = 0; i < count; i++, ring.advance()) {
      starts[i] = ring.address;
      ends[i] = ring.address + ring.length;
    }
    ring.release();
    this.counts.arrived += count;
    return count;
  }

  /** `address` is any offset within the frame. */
  recycle(address: number): void {
    this.fillRing.produce(address & -CHUNK_SIZE);
  }

  /** Refuses once a quarter of the chunks wait to be sent, so that a stalled device does not stop reception too. */
  transmit(start: number, end: number): boolean {
    if (this.transmitting >= this.chunks / 4) return false;
    this.transmitRing.produce(start, end - start);
    this.transmitting++;
    this.counts.queued++;
    return true;
  }

  /** Returns whether frames still wait for the device, and so need another call. */
  flush(): boolean {
    this.transmitRing.publish();
    let calls = Math.ceil(this.transmitRing.backlog / FRAMES_PER_SEND);
    while (calls-- > 0) {
      // EBUSY says that the device dropped a frame, which completes all the same.
      if (libc.send(this.fds[0], NOTHING, 0, MSG_DONTWAIT) < 0 && errno() === constants.errno.EBUSY)
        this.counts.sent--;
    }

    const sent = this.completionRing;
    for (let count = sent.backlog; count > 0; count--, sent.advance()) {
      this.recycle(sent.address);
      this.transmitting--;
      this.counts.sent++;
    }
    sent.release();
    this.fillRing.publish();
    return this.transmitRing.backlog > 0;
  }

  /** Frames that found their lane full, or were too long for a chunk, since the last call. */
  takeOverflows(): number {
    let total = 0;
    // Asked for the first version of `struct xdp_statistics`, the kernel adds both kinds up.
    for (const fd of this.fds) total += Number(readOption(fd, XDP_STATISTICS, 24).readBigUInt64LE(0));
    const fresh = total - this.overflowsSeen;
    this.overflowsSeen = total;
    this.counts.arrived += fresh;
    return fresh;
  }

  /** Since the last call. */
  takeCounts(): SocketCounts {
    const { counts } = this;
    this.counts = { arrived: 0, queued: 0, sent: 0 };
    return counts;
  }

  /** The kernel takes the sockets out of every XSKMAP, and frees the queue a moment later. */
  close(): void {
    for (const mapping of this.mappings) mapping.unmap();
    for (const fd of this.fds.splice(0)) close(fd);
  }

  private registerMemory(fd: number): Buffer {
    const mapping = mmap(-1, this.chunks * CHUNK_SIZE);
    this.mappings.push(mapping);
    const region = Buffer.alloc(24); // struct xdp_umem_reg
    region.writeBigUInt64LE(addressOf(mapping.buffer), 0);
    region.writeBigUInt64LE(BigInt(mapping.buffer.length), 8);
    region.writeUInt32LE(CHUNK_SIZE, 16);
    check(
      libc.setsockopt(fd, SOL_XDP, XDP_UMEM_REG, region, region.length),
      'lock memory for an AF_XDP socket',
    );
    return mapping.buffer;
  }

  private openRing(fd: number, name: keyof typeof RINGS, size: number): XskRing {
    const { index, option, mapOffset, entryWords } = RINGS[name];
    setSocketOption(fd, SOL_XDP, option, size);
    const offsets = readOption(fd, XDP_MMAP_OFFSETS, 4 * 32);
    const [producer, consumer, entries] = [0, 8, 16].map((field) => offsets.readUInt32LE(32 * index + field));
    const ring = new XskRing(fd, mapOffset, { producer, consumer, entries }, size, entryWords);
    this.mappings.push(ring);
    return ring;
  }
}

/** `owner` is the socket that registered the memory. */
function bind(fd: number, ifindex: number, queue: number, owner: number): void {
  const address = Buffer.alloc(16); // struct sockaddr_xdp
  address.writeUInt16LE(AF_XDP, 0);
  // In zero-copy mode all the queue's traffic would arrive in our chunks, and stop when this process stalls.
  address.writeUInt16LE(fd === owner ? XDP_COPY : XDP_SHARED_UMEM, 2);
  address.writeUInt32LE(ifindex, 4);
  address.writeUInt32LE(queue, 8);
  address.writeUInt32LE(owner, 12);
  check(
    libc.bind(fd, address, address.length),
    `bind an AF_XDP socket to queue ${queue} of interface ${ifindex}`,
  );
}

function readOption(fd: number, name: number, length: number): Buffer {
  const value = Buffer.allocUnsafe(length);
  check(getsockopt(fd, SOL_XDP, name, value, u32(length)), `read AF_XDP socket option ${name}`);
  return value;
}
