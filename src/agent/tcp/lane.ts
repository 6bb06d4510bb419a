// Takes the frames of a queue's lane of TCP segments: those that acknowledge a cookie, and have no server yet.

import { IP_HEADER, UDP_HEADER } from '../../balancer/header-lengths.js';
import { enumerator } from '../../balancer/layouts.js';
import { handoffLayout } from '../initials/handoff.js';
import type { Queue } from '../initials/queue.js';
import type { Tally } from '../initials/tally.js';
import type { Segment, Splicer } from './splicer.js';

const BATCH = 64;
const TCP = { acknowledgement: 8, dataOffset: 12, flags: 13 };

const starts = new Int32Array(BATCH);
const ends = new Int32Array(BATCH);

/** Serves one generation of the balancer. */
export class SegmentLane {
  private readonly handoff = handoffLayout();
  private readonly lane = enumerator('lane', 'LANE_SEGMENTS');
  private readonly needsName = enumerator('handoff_flag', 'HANDOFF_NEEDS_NAME');

  constructor(
    private readonly splicer: Splicer,
    private readonly tally: Tally,
  ) {}

  /** Returns how many frames it took. */
  serve({ socket, plan: { linkSlot } }: Queue): number {
    const count = socket.receive(this.lane, starts, ends);
    const now = count > 0 ? performance.now() : 0;
    let serviceSlot = 0;
    for (let i = 0; i < count; i++) {
      const segment = this.read(socket.memory, starts[i], ends[i], linkSlot);
      socket.recycle(starts[i]);
      this.splicer.take(segment, now);
      ({ serviceSlot } = segment);
    }
    if (count === BATCH) {
      this.tally.add(serviceSlot, 'drop_queue_full', socket.takeOverflows());
      this.tally.publish();
    }
    return count;
  }

  /** Copies the frame that follows the handoff at `start`. The kernel has checked its lengths, but for that of the options. */
  private read(memory: Buffer, start: number, end: number, linkSlot: number): Segment {
    const { handoff } = this;
    // From Node's pool, one small frame that is held would keep a whole slab.
    const frame = Buffer.allocUnsafeSlow(end - start - handoff.size);
    memory.copy(frame, 0, start + handoff.size, end);
    const ip = memory.readUInt16LE(start + handoff.ipOffset);
    const tcp = memory.readUInt16LE(start + handoff.payloadOffset) - UDP_HEADER;
    const ipLength =
      frame[ip] >> 4 === 4 ? frame.readUInt16BE(ip + 2) : IP_HEADER[6] + frame.readUInt16BE(ip + 4);
    return {
      cookie: (frame.readUInt32BE(tcp + TCP.acknowledgement) - 1) >>> 0,
      hash: memory.readUInt32LE(start + handoff.hash),
      linkSlot,
      serviceSlot: memory.readUInt16LE(start + handoff.service),
      needsName: (memory[start + handoff.flags] & this.needsName) !== 0,
      frame,
      flags: frame[tcp + TCP.flags],
      offset: memory.readUInt16LE(start + handoff.streamOffset),
      data: frame.subarray(tcp + 4 * (frame[tcp + TCP.dataOffset] >> 4), ip + ipLength),
    };
  }
}
