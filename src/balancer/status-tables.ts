// How full the state tables are. See bpf/lease.h.

import type { BpfMap } from '../kernel/bpf-map.js';
import { ticksPerSecond } from '../kernel/clock.js';
import { mmap } from '../kernel/libc.js';
import type { Balancer } from './balancer.js';
import { layouts } from './objects.js';

export interface TableStatus {
  readonly name: string;
  readonly capacity: number;
  /** Live entries. An estimate where the capacity exceeds SAMPLE_ENTRIES. */
  readonly used: number;
  /** Those of them that a new flow cannot evict. */
  readonly confirmed: number;
}

const TABLES = ['flows', 'translations', 'learned_cids', 'admissions'];

const SAMPLE_ENTRIES = 262_144;

/** Leaves out the tables that no service has needed. */
export function tableStatuses(balancer: Balancer): TableStatus[] {
  const now = jiffies();
  return TABLES.filter((name) => balancer.map(name).maxEntries > 1).map((name) => ({
    name,
    ...countLeases(balancer.map(name), now),
  }));
}

/** No system call gives it. The kernel starts the count five minutes short of 2^32 (INITIAL_JIFFIES). */
function jiffies(): number {
  return 2 ** 32 + (Number(process.hrtime.bigint()) / 1e9 - 300) * ticksPerSecond();
}

function countLeases(map: BpfMap, now: number): Omit<TableStatus, 'name'> {
  const capacity = map.maxEntries;
  const entrySize = Math.ceil(map.valueSize / 8) * 8;
  // The sample spans the whole table, as the entries of `nat` lie in one window for each server.
  const step = Math.ceil(capacity / SAMPLE_ENTRIES);
  // Not `map.mmap()`, which would keep the table in the agent's resident memory.
  const { buffer, unmap } = mmap(map.fd, capacity * entrySize);
  let used = 0;
  let confirmed = 0;
  try {
    const words = new Uint32Array(buffer.buffer, buffer.byteOffset, buffer.length / 4);
    const first = layouts().struct('lease').offsetOf('expiry') / 4;
    for (let at = first; at < words.length; at += (step * entrySize) / 4) {
      if (words[at + 1] * 2 ** 31 + (words[at] >>> 1) <= now) continue;
      used += step;
      confirmed += step * (words[at] & 1);
    }
  } finally {
    unmap();
  }
  return { capacity, used, confirmed };
}
