import { constants } from 'node:os';
import { cString } from '../ffi.js';
import { checkBpf, libbpfFunction, readInfo } from './libbpf.js';
import { close, closeOnError, ENOTSUPP, mmap, u32, type Mapping } from '../libc.js';

const { ENOENT } = constants.errno;

/** Values of `BpfMap.type`, from `enum bpf_map_type`. */
export const MapType = {
  hash: 1,
  array: 2,
  perCpuHash: 5,
  perCpuArray: 6,
  lruHash: 9,
  lruPerCpuHash: 10,
  arrayOfMaps: 12,
} as const;

const PER_CPU_TYPES: number[] = [MapType.perCpuHash, MapType.perCpuArray, MapType.lruPerCpuHash];
const BPF_F_MMAPABLE = 1 << 10;
const BPF_ANY = 0;

type Element = (fd: number, key: Buffer | null, value: Buffer) => number;
type Batch = [keys: Uint32Array, values: Buffer, count: Uint32Array, options: null];

const getFdById = libbpfFunction<(id: number) => number>('int bpf_map_get_fd_by_id(uint32_t)');
const lookupElement = libbpfFunction<Element>('int bpf_map_lookup_elem(int, const void *, void *)');
const popElement = libbpfFunction<Element>('int bpf_map_lookup_and_delete_elem(int, const void *, void *)');
const getNextKey = libbpfFunction<Element>('int bpf_map_get_next_key(int, const void *, void *)');
const updateElement = libbpfFunction<
  (fd: number, key: Buffer | null, value: Buffer, flags: number) => number
>('int bpf_map_update_elem(int, const void *, const void *, uint64_t)');
const deleteElement = libbpfFunction<(fd: number, key: Buffer | null) => number>(
  'int bpf_map_delete_elem(int, const void *)',
);
const lookupBatch = libbpfFunction<(fd: number, from: null, next: Uint32Array, ...batch: Batch) => number>(
  'int bpf_map_lookup_batch(int, void *, void *, void *, void *, void *, const void *)',
);
const updateBatch = libbpfFunction<(fd: number, ...batch: Batch) => number>(
  'int bpf_map_update_batch(int, const void *, const void *, void *, const void *)',
);
const countPossibleCpus = libbpfFunction<() => number>('int libbpf_num_possible_cpus()');

let cpuCount: number | undefined;

/** How many values a per-CPU map holds for each key. */
export function possibleCpus(): number {
  return (cpuCount ??= checkBpf(countPossibleCpus(), 'read /sys/devices/system/cpu/possible'));
}

/** The room that a value takes in a mapped array, or among those of a per-CPU map. */
export function padded(size: number): number {
  return Math.ceil(size / 8) * 8;
}

function indices(count: number): Uint32Array {
  const keys = new Uint32Array(count);
  for (let index = 0; index < count; index++) keys[index] = index;
  return keys;
}

/** By map id. */
const commonMappings = new Map<number, { readonly mapping: Mapping; users: number }>();

function joinMapping(id: number, create: () => Mapping): Mapping {
  const common = commonMappings.get(id) ?? { mapping: create(), users: 0 };
  commonMappings.set(id, common);
  common.users++;
  return {
    buffer: common.mapping.buffer,
    unmap(): void {
      if (--common.users > 0) return;
      commonMappings.delete(id);
      common.mapping.unmap();
    },
  };
}

/** A BPF map in the kernel. A number as a key stands for a 32-bit index. */
export class BpfMap {
  readonly id: number;
  /** The kernel keeps only the first 15 characters. */
  readonly name: string;
  readonly type: number;
  readonly keySize: number;
  readonly valueSize: number;
  readonly maxEntries: number;
  readonly flags: number;
  private descriptor?: number;
  private mapping?: Mapping;
  private commonMapping?: Mapping;

  static open(id: number): BpfMap {
    return BpfMap.adopt(checkBpf(getFdById(id), `open BPF map ${id}`));
  }

  /** Takes ownership of a map's descriptor. */
  static adopt(fd: number): BpfMap {
    return closeOnError(fd, () => new BpfMap(fd));
  }

  private constructor(fd: number) {
    const info = readInfo(fd, Buffer.alloc(40)); // struct bpf_map_info, up to its name
    this.descriptor = fd;
    this.type = info.readUInt32LE(0);
    this.id = info.readUInt32LE(4);
    this.keySize = info.readUInt32LE(8);
    this.valueSize = info.readUInt32LE(12);
    this.maxEntries = info.readUInt32LE(16);
    this.flags = info.readUInt32LE(20);
    this.name = cString(info.subarray(24));
  }

  get fd(): number {
    if (this.descriptor === undefined) throw new Error(`BPF map ${this.name} is closed.`);
    return this.descriptor;
  }

  /** A per-CPU map gives the values of all possible CPUs, each padded to 8 bytes. */
  lookup(key: Buffer | number): Buffer | undefined {
    const value = Buffer.alloc(this.entrySize);
    return this.found(lookupElement(this.fd, this.keyBytes(key), value), 'read') ? value : undefined;
  }

  /** One value for each possible CPU, or none if the key is absent. */
  lookupPerCpu(key: Buffer | number): Buffer[] {
    const values = this.lookup(key);
    const stride = padded(this.valueSize);
    const slices: Buffer[] = [];
    for (let start = 0; values && start < values.length; start += stride) {
      slices.push(values.subarray(start, start + this.valueSize));
    }
    return slices;
  }

  /** Every entry of an array, end to end, each as `lookup` gives it. */
  readAll(): Buffer {
    this.requireArray();
    const contents = Buffer.alloc(this.maxEntries * this.entrySize);
    const keys = new Uint32Array(this.maxEntries);
    const result = lookupBatch(
      this.fd,
      null,
      new Uint32Array(1),
      keys,
      contents,
      Uint32Array.of(keys.length),
      null,
    );
    // Per-CPU arrays have batch operations only since Linux 5.13.
    if (result === -ENOTSUPP) {
      this.eachEntry(contents, (index, entry) =>
        this.found(lookupElement(this.fd, u32(index), entry), 'read'),
      );
    } else {
      this.found(result, 'read');
    }
    return contents;
  }

  /** `value` is laid out as `lookup` gives it. A queue takes an empty key. */
  update(key: Buffer | number, value: Buffer): void {
    this.requireLength('value', value, this.entrySize);
    checkBpf(updateElement(this.fd, this.keyBytes(key), value, BPF_ANY), `write BPF map ${this.name}`);
  }

  /** Writes whole entries of an array, from index 0. */
  fill(contents: Buffer): void {
    this.requireArray();
    const count = contents.length / this.entrySize;
    if (!Number.isInteger(count) || count > this.maxEntries) {
      throw new RangeError(
        `BPF map ${this.name} holds ${this.maxEntries} entries of ${this.entrySize} bytes; ` +
          `${contents.length} bytes do not fit.`,
      );
    }
    if (count === 0) return;
    if (this.flags & BPF_F_MMAPABLE && this.valueSize % 8 === 0) {
      const mapping = mmap(this.fd, contents.length);
      contents.copy(mapping.buffer);
      mapping.unmap();
      return;
    }
    const result = updateBatch(this.fd, indices(count), contents, Uint32Array.of(count), null);
    if (result === -ENOTSUPP) this.eachEntry(contents, (index, entry) => this.update(index, entry));
    else checkBpf(result, `write BPF map ${this.name}`);
  }

  /** Returns whether the key was there. */
  delete(key: Buffer | number): boolean {
    return this.found(deleteElement(this.fd, this.keyBytes(key)), 'delete from');
  }

  /** Each key once. Entries that come or go meanwhile may be missed. */
  keys(): Buffer[] {
    // The kernel starts again when the key in hand is deleted, so a busy map repeats keys and might never end.
    const keys = new Map<string, Buffer>();
    let previous: Buffer | null = null;
    for (let steps = 0; steps < 4 * this.maxEntries; steps++) {
      const key = Buffer.allocUnsafe(this.keySize);
      if (!this.found(getNextKey(this.fd, previous, key), 'list')) break;
      keys.set(key.toString('latin1'), key);
      previous = key;
    }
    return [...keys.values()];
  }

  /** Takes the oldest value from a queue. */
  pop(): Buffer | undefined {
    if (this.keySize !== 0) throw new TypeError(`BPF map ${this.name} is not a queue.`);
    const value = Buffer.alloc(this.valueSize);
    return this.found(popElement(this.fd, null, value), 'read') ? value : undefined;
  }

  /** The live memory of a BPF_F_MMAPABLE array, until `close`. Each value is padded to 8 bytes. */
  mmap(): Buffer {
    return (this.mapping ??= this.createMapping()).buffer;
  }

  /**
   * For a large map that is open several times at once: all use one mapping, as each would count as resident memory.
   * So a late write, after `close`, may still reach the kernel.
   */
  mmapInCommon(): Buffer {
    return (this.commonMapping ??= joinMapping(this.id, () => this.createMapping())).buffer;
  }

  close(): void {
    this.mapping?.unmap();
    this.commonMapping?.unmap();
    if (this.descriptor !== undefined) close(this.descriptor);
    this.mapping = this.commonMapping = this.descriptor = undefined;
  }

  private createMapping(): Mapping {
    if (!(this.flags & BPF_F_MMAPABLE)) throw new TypeError(`BPF map ${this.name} lacks BPF_F_MMAPABLE.`);
    return mmap(this.fd, this.maxEntries * padded(this.valueSize));
  }

  private get entrySize(): number {
    return PER_CPU_TYPES.includes(this.type) ? padded(this.valueSize) * possibleCpus() : this.valueSize;
  }

  private eachEntry(contents: Buffer, visit: (index: number, entry: Buffer) => void): void {
    const size = this.entrySize;
    for (let index = 0; index * size < contents.length; index++) {
      visit(index, contents.subarray(index * size, (index + 1) * size));
    }
  }

  private found(result: number, verb: string): boolean {
    if (result === -ENOENT) return false;
    checkBpf(result, `${verb} BPF map ${this.name}`);
    return true;
  }

  private keyBytes(key: Buffer | number): Buffer | null {
    const bytes = typeof key === 'number' ? u32(key) : key;
    this.requireLength('key', bytes, this.keySize);
    return this.keySize === 0 ? null : bytes;
  }

  // The kernel takes the map's word for a length, and would read past the end of a short buffer.
  private requireLength(part: string, bytes: Buffer, length: number): void {
    if (bytes.length !== length) {
      throw new RangeError(`A ${part} of BPF map ${this.name} has ${length} bytes, not ${bytes.length}.`);
    }
  }

  private requireArray(): void {
    if (this.type !== MapType.array && this.type !== MapType.perCpuArray) {
      throw new TypeError(`BPF map ${this.name} is not an array.`);
    }
  }
}
