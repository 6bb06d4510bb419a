// Waiting, for a thread that blocks instead of running an event loop.

import { libcFunction } from './libc.js';

const [POLLIN, POLLOUT] = [1, 4];
const POLLFD_SIZE = 8;

const poll = libcFunction<(fds: Buffer, count: number, milliseconds: number) => number>(
  'int poll(void *, unsigned long, int)',
);

export class PollSet {
  private readonly entries: Buffer;

  constructor(fds: readonly number[], until: 'readable' | 'writable' = 'readable') {
    this.entries = Buffer.alloc(POLLFD_SIZE * fds.length);
    fds.forEach((fd, index) => {
      this.entries.writeInt32LE(fd, POLLFD_SIZE * index);
      this.entries.writeInt16LE(until === 'readable' ? POLLIN : POLLOUT, POLLFD_SIZE * index + 4);
    });
  }

  /** Returns when a descriptor is ready, when the time is up, or on a signal. */
  wait(milliseconds: number): void {
    poll(this.entries, this.entries.length / POLLFD_SIZE, Math.ceil(milliseconds));
  }

  /** Whether the last wait found the descriptor at this index ready, or in error. */
  isReady(index: number): boolean {
    return this.entries.readInt16LE(POLLFD_SIZE * index + 6) !== 0;
  }
}

const neverChanges = new Int32Array(new SharedArrayBuffer(4));

/** Takes fractions of a millisecond, which timers do not. */
export function pause(milliseconds: number): void {
  Atomics.wait(neverChanges, 0, 0, milliseconds);
}
