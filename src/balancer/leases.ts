// Reads the leases of a running balancer's tables (bpf/balancer/state/lease.h), in place and without a lock.

import { padded, type BpfMap } from '../kernel/bpf/map.js';
import { ticksPerSecond } from '../kernel/clock.js';
import { mmap } from '../kernel/libc.js';
import { layouts } from './layouts.js';

const CLOCK_PERIOD = 2 ** 40;

/** No system call gives it. The kernel starts the count five minutes short of 2^32 (INITIAL_JIFFIES). */
export function jiffies(): number {
  return Math.floor(2 ** 32 + (Number(process.hrtime.bigint()) / 1e9 - 300) * ticksPerSecond());
}

/** Not `map.mmap()`, which would keep the table in the process's resident memory. */
export function withMemory<T>(maps: readonly BpfMap[], read: (...memories: Buffer[]) => T): T {
  const mappings = maps.map((map) => mmap(map.fd, map.maxEntries * padded(map.valueSize)));
  try {
    return read(...mappings.map(({ buffer }) => buffer));
  } finally {
    mappings.forEach(({ unmap }) => unmap());
  }
}

export function wordsOf(memory: Buffer): Uint32Array {
  return new Uint32Array(memory.buffer, memory.byteOffset, memory.length / 4);
}

/** The entries of a table, by id. It decodes single fields, as a million entries must take only milliseconds. */
export abstract class Leases {
  abstract readonly count: number;
  protected readonly view: DataView;
  private readonly now = jiffies();
  private readonly hertz = ticksPerSecond();
  private readonly usedAt: number;
  private readonly highAt: number;
  private readonly timeoutAt: number;
  private readonly stateAt: number;
  private readonly gradeAt: number;

  constructor(
    protected readonly memory: Buffer,
    struct: 'flow' | 'record',
    private readonly entrySize = layouts().struct(struct).size,
  ) {
    this.view = new DataView(memory.buffer, memory.byteOffset, memory.length);
    [this.usedAt, this.highAt, this.timeoutAt, this.stateAt, this.gradeAt] = [
      'used',
      'used_high',
      'timeout',
      'state',
      'grade',
    ].map((field) => layouts().struct(struct).offsetOf(`lease.${field}`));
  }

  /** Where the entry begins in the table's memory. */
  protected abstract offsetOf(id: number): number;

  abstract serverId(id: number): number;

  /** The kernel's own memory. */
  entry(id: number): Buffer {
    const start = this.offsetOf(id);
    return this.memory.subarray(start, start + this.entrySize);
  }

  /** A value of the table's own enum. */
  state(id: number): number {
    return this.view.getUint8(this.offsetOf(id) + this.stateAt);
  }

  /** A value of `enum grade`. */
  grade(id: number): number {
    return this.view.getUint8(this.offsetOf(id) + this.gradeAt);
  }

  /** In jiffies. 0 for an empty entry. */
  used(id: number): number {
    const at = this.offsetOf(id);
    return this.view.getUint32(at + this.usedAt, true) + this.view.getUint8(at + this.highAt) * 2 ** 32;
  }

  /** In ticks. Our reading of the kernel's clock is a little off, and grows old, so the future is now. */
  idle(id: number): number {
    const idle = this.now - this.used(id);
    return idle >= 0 ? idle : idle < -CLOCK_PERIOD / 2 ? idle + CLOCK_PERIOD : 0;
  }

  /** `idleTicks` is the idle timeout of the entry's service or table. */
  isLive(id: number, idleTicks: number): boolean {
    return this.idle(id) < (this.view.getUint8(this.offsetOf(id) + this.timeoutAt) * this.hertz || idleTicks);
  }

  /** Makes the entry older, as waiting would. */
  age(id: number, ticks: number): void {
    const [at, used] = [this.offsetOf(id), (this.used(id) - ticks + CLOCK_PERIOD) % CLOCK_PERIOD];
    this.view.setUint32(at + this.usedAt, used % 2 ** 32, true);
    this.view.setUint8(at + this.highAt, used / 2 ** 32);
  }
}
