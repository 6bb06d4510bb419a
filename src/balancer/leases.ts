// Reads the state tables of a running balancer (bpf/balancer/state/lease.h), in place and without a lock.

import { flowSets, LEASE_WAYS } from '../compile/tables.js';
import { padded, type BpfMap } from '../kernel/bpf/map.js';
import { ticksPerSecond } from '../kernel/clock.js';
import { mmap } from '../kernel/libc.js';
import { layouts } from './layouts.js';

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

/** The flow table holds QUIC's entries first. Those of TCP begin at this id, and are as many. */
export function firstTcpFlow(tableSize: number): number {
  return flowSets(tableSize) * LEASE_WAYS;
}

export function wordsOf(memory: Buffer): Uint32Array {
  return new Uint32Array(memory.buffer, memory.byteOffset, memory.length / 4);
}

/** A table's leases, by id. It reads whole words, as a million of them must take only milliseconds. */
export class Leases {
  readonly count: number;
  private readonly words: Uint32Array;
  private readonly layout = layouts().struct('lease');
  private readonly stride = this.layout.size / 4;
  private readonly tagAt = this.layout.offsetOf('tag') / 4;
  private readonly usedAt = this.layout.offsetOf('used') / 4;
  private readonly serverAt = this.layout.offsetOf('server') / 4;
  private readonly noteAt = this.layout.offsetOf('note') / 4;
  private readonly now = jiffies();

  constructor(memory: Buffer) {
    this.words = wordsOf(memory);
    this.count = this.words.length / this.stride;
  }

  tag(id: number): number {
    return this.words[id * this.stride + this.tagAt];
  }

  serverId(id: number): number {
    return this.words[id * this.stride + this.serverAt];
  }

  note(id: number): number {
    return this.words[id * this.stride + this.noteAt] & 0xffffff;
  }

  /** A value of `enum grade`. Zero is free. */
  grade(id: number): number {
    return this.words[id * this.stride + this.noteAt] >>> 24;
  }

  used(id: number): number {
    return this.words[id * this.stride + this.usedAt];
  }

  /** In ticks. Our reading of the kernel's clock is a little off, and grows old, so the near future is now. */
  idle(id: number): number {
    const idle = (this.now - this.used(id)) >>> 0;
    return idle > 0xff000000 ? 0 : idle;
  }
}
