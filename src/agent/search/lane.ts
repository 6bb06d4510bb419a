// Takes the frames of a queue's search lane: clients' packets that need an owner, and servers' answers to offers.

import { enumerator } from '../../balancer/layouts.js';
import { MIN_INITIAL_DATAGRAM } from '../../quic/header.js';
import { handoffLayout } from '../initials/handoff.js';
import type { Queue } from '../initials/queue.js';
import type { Taps } from '../initials/taps.js';
import { FirstAnswers } from './first-answers.js';
import { Searcher, WAVE_SIZE, type DataPlane } from './searcher.js';

/** Each offer may draw two answers, and the lane must empty faster than the waves fill it. */
const BATCH = 4 * WAVE_SIZE;

/** It outlasts a reload. */
export class SearchLane {
  readonly searcher: Searcher;
  private readonly answers = new FirstAnswers();
  private readonly starts = new Int32Array(BATCH);
  private readonly ends = new Int32Array(BATCH);
  private readonly handoff = handoffLayout();
  private readonly lane = enumerator('lane', 'LANE_SEARCH');
  private readonly needsOwner = enumerator('handoff_kind', 'HANDOFF_SEARCH');
  private readonly waitsForOwner = enumerator('handoff_kind', 'HANDOFF_HOLD');
  private readonly firstAnswer = enumerator('handoff_kind', 'HANDOFF_FIRST_ANSWER');

  constructor(
    plane: DataPlane,
    private readonly taps: Taps,
  ) {
    this.searcher = new Searcher(plane);
  }

  /** Returns how many frames it took. */
  serve({ socket, plan: { linkSlot } }: Queue): number {
    const { starts, ends, handoff } = this;
    const { memory } = socket;
    const count = socket.receive(this.lane, starts, ends);
    const now = count > 0 ? performance.now() : 0;
    for (let i = 0; i < count; i++) {
      const start = starts[i];
      const frame = memory.subarray(start + handoff.size, ends[i]);
      const kind = memory[start + handoff.kind];
      const key = memory.readUInt32LE(start + handoff.hash);
      const id = memory.readUInt16LE(start + handoff.search);
      const likeliest = memory.readUInt16LE(start + handoff.server);
      if (kind === this.needsOwner || kind === this.waitsForOwner) {
        const serviceSlot = memory.readUInt16LE(start + handoff.service);
        const request = { id, key, linkSlot, serviceSlot, likeliest };
        if (kind === this.needsOwner) this.searcher.take(request, frame, now);
        else this.searcher.hold(request, frame);
      } else if (kind === this.firstAnswer) {
        this.answers.keep(key, frame, now);
        // An owner pads its answer on a new path (RFC 9000, section 8.2.2), and few resets are as long.
        if (frame.length > MIN_INITIAL_DATAGRAM) this.searcher.favour(id, likeliest);
      } else {
        for (const answer of [this.answers.take(key), frame])
          if (answer) this.taps.write(linkSlot, answer, 0, 0);
      }
      socket.recycle(start);
    }
    return count;
  }
}
