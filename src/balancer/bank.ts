// Where one generation's configuration lies. The maps have room for two, so that a reload can write the next
// beside the one in force, and put it in force by storing one word: see `struct banks` in bpf/balancer/layouts/config.h.

import type { BpfMap } from '../kernel/bpf/map.js';
import { layouts } from './layouts.js';

export const BANKS = 2;
export const BANKS_MAP = '.data.banks';

type Maps = ReadonlyMap<string, BpfMap>;

/** The generation is the first word in every release that has banks. */
function generationWord(map: BpfMap): Uint32Array {
  const memory = map.mmap();
  return new Uint32Array(memory.buffer, memory.byteOffset, 1);
}

/** A program of state version 1 has no banks: its one generation has the maps to itself. */
export class Bank {
  private readonly count: number;
  private readonly number: number;

  constructor(
    private readonly maps: Maps,
    private readonly generation: number,
  ) {
    this.count = maps.has(BANKS_MAP) ? BANKS : 1;
    this.number = generation % this.count;
  }

  /** The bank of the generations before and after this one. */
  get other(): Bank {
    return new Bank(this.maps, this.generation + 1);
  }

  get isLive(): boolean {
    return this.count === 1 || Atomics.load(generationWord(this.map(BANKS_MAP)), 0) === this.generation;
  }

  /** From here on, each packet that arrives goes by this bank, on every interface that runs these maps. */
  goLive(): void {
    Atomics.store(generationWord(this.map(BANKS_MAP)), 0, this.generation);
  }

  /** In a map that holds the banks' entries side by side. */
  indexOf(entry: number): number {
    return entry * this.count + this.number;
  }

  /** The live memory of a map that has a half for each bank. */
  half(name: 'maglev' | 'manifest'): Buffer {
    const memory = this.map(name).mmapInCommon();
    const length = memory.length / this.count;
    return memory.subarray(this.number * length, (this.number + 1) * length);
  }

  /** In server slots, from the start of the map. */
  get maglevStart(): number {
    return (this.number * this.half('maglev').length) / Uint16Array.BYTES_PER_ELEMENT;
  }

  /** The counters stay in one half for as long as the routes stay as they are. */
  get routeCountsStart(): number {
    return this.record.readUInt32LE(layouts().struct('bank').offsetOf('route_counts_start'));
  }

  /** The live memory of its `struct bank`. */
  get record(): Buffer {
    return this.field(`bank[${this.number}]`, layouts().struct('bank').size);
  }

  /** Live memory, which the banks share. */
  get programDigest(): Buffer {
    return this.field('program_digest', 32);
  }

  private field(path: string, size: number): Buffer {
    const offset = layouts().struct('banks').offsetOf(path);
    return this.map(BANKS_MAP)
      .mmap()
      .subarray(offset, offset + size);
  }

  private map(name: string): BpfMap {
    return this.maps.get(name) as BpfMap;
  }
}

/** The text of the manifest in force. It takes no lock, so it reads again if a reload has come between. */
export function readLiveManifest(maps: Maps): Buffer {
  const banks = maps.get(BANKS_MAP);
  if (!banks) return maps.get('manifest')?.readAll() ?? Buffer.alloc(0);
  for (;;) {
    const bank = new Bank(maps, Atomics.load(generationWord(banks), 0));
    const text = Buffer.from(bank.half('manifest'));
    if (bank.isLive) return text;
  }
}
