import { OperatorError } from '../../errors.js';
import { BpfMap } from './map.js';
import { BpfProgram } from './program.js';
import { Btf } from './btf.js';
import { view, type Pointer } from '../ffi.js';
import { checkBpf, collectWarnings, libbpfFunction as bind } from './libbpf.js';
import { duplicate, errno, libcFunction, SystemError } from '../libc.js';

const LOG_LINES = 25;
const RLIMIT_MEMLOCK = 8;
const RLIM_INFINITY = 2n ** 64n - 1n;

type Get<T> = (handle: Pointer) => T;
type Next = (object: Pointer, previous: Pointer | null) => Pointer | null;

const objectApi = {
  open: bind<(path: string, options: null) => Pointer | null>(
    'void *bpf_object__open_file(const char *, void *)',
  ),
  load: bind<Get<number>>('int bpf_object__load(void *)'),
  close: bind<Get<void>>('void bpf_object__close(void *)'),
  btf: bind<Get<Pointer | null>>('void *bpf_object__btf(void *)'),
  rawBtf: bind<(btf: Pointer, size: Uint32Array) => Pointer>('void *btf__raw_data(void *, void *)'),
  findMap: bind<(object: Pointer, name: string) => Pointer | null>(
    'void *bpf_object__find_map_by_name(void *, const char *)',
  ),
  nextMap: bind<Next>('void *bpf_object__next_map(void *, void *)'),
  nextProgram: bind<Next>('void *bpf_object__next_program(void *, void *)'),
};

const mapApi = {
  fd: bind<Get<number>>('int bpf_map__fd(void *)'),
  name: bind<Get<string>>('const char *bpf_map__name(void *)'),
  type: bind<Get<number>>('int bpf_map__type(void *)'),
  keySize: bind<Get<number>>('uint32_t bpf_map__key_size(void *)'),
  valueSize: bind<Get<number>>('uint32_t bpf_map__value_size(void *)'),
  setMaxEntries: bind<(map: Pointer, count: number) => number>(
    'int bpf_map__set_max_entries(void *, uint32_t)',
  ),
  reuse: bind<(map: Pointer, fd: number) => number>('int bpf_map__reuse_fd(void *, int)'),
  initialValue: bind<(map: Pointer, size: BigUint64Array) => Pointer>(
    'void *bpf_map__initial_value(void *, void *)',
  ),
  setInitialValue: bind<(map: Pointer, value: Buffer, size: number) => number>(
    'int bpf_map__set_initial_value(void *, const void *, size_t)',
  ),
};

const programApi = {
  fd: bind<Get<number>>('int bpf_program__fd(void *)'),
  name: bind<Get<string>>('const char *bpf_program__name(void *)'),
  setFlags: bind<(program: Pointer, flags: number) => number>('int bpf_program__set_flags(void *, uint32_t)'),
  setAutoload: bind<(program: Pointer, load: boolean) => number>(
    'int bpf_program__set_autoload(void *, bool)',
  ),
};

type Limit = (resource: number, softAndHard: BigUint64Array) => number;
const getrlimit = libcFunction<Limit>('int getrlimit(int, void *)');
const setrlimit = libcFunction<Limit>('int setrlimit(int, const void *)');

// Before Linux 5.11, maps and programs count as locked memory.
export function raiseLockedMemoryLimit(): void {
  if (setrlimit(RLIMIT_MEMLOCK, BigUint64Array.of(RLIM_INFINITY, RLIM_INFINITY)) === 0) return;
  const limits = new BigUint64Array(2);
  if (getrlimit(RLIMIT_MEMLOCK, limits) === 0) setrlimit(RLIMIT_MEMLOCK, limits.fill(limits[1]));
}

function readBtf(object: Pointer, path: string): Btf {
  // libbpf's copy, because the file leaves the offsets of variables to its relocations.
  const btf = objectApi.btf(object);
  if (!btf) throw new OperatorError(`${path} has no BTF.`, 'Compile it with clang -g.');
  const size = new Uint32Array(1);
  const data = objectApi.rawBtf(btf, size);
  return new Btf(Buffer.from(view(data, size[0])));
}

function shape(type: number, keySize: number, valueSize: number): string {
  return `type ${type} with ${keySize}-byte keys and ${valueSize}-byte values`;
}

/** A compiled BPF object file: open it, adjust it, load it, take its maps and programs, close it. */
export class BpfObject {
  // Remembered because libbpf renames a reused map after the one that it takes over.
  private readonly maps = new Map<string, Pointer>();

  /** Needs no privilege. */
  static open(path: string): BpfObject {
    const { result, lines } = collectWarnings(() => ({ object: objectApi.open(path, null), errno: errno() }));
    if (!result.object) throw new SystemError(`open BPF object ${path}`, result.errno, lines.join('\n'));
    try {
      return new BpfObject(path, readBtf(result.object, path), result.object);
    } catch (error) {
      objectApi.close(result.object);
      throw error;
    }
  }

  private constructor(
    readonly path: string,
    readonly btf: Btf,
    private pointer: Pointer | undefined,
  ) {}

  /** Sets a `const volatile` variable, before `load`. */
  setConstant(name: string, bytes: Buffer): void {
    const { offset, size } = this.btf.variable(name);
    if (bytes.length !== size)
      throw new RangeError(`Constant ${name} has ${size} bytes, not ${bytes.length}.`);
    const map = this.findMap('.rodata');
    const length = new BigUint64Array(1);
    const current = mapApi.initialValue(map, length);
    const contents = Buffer.from(view(current, Number(length[0])));
    bytes.copy(contents, offset);
    checkBpf(mapApi.setInitialValue(map, contents, contents.length), `set constant ${name}`);
  }

  /** Of all maps but those that hold constants. Before `reuseMap`, which may rename one. */
  mapNames(): string[] {
    const names: string[] = [];
    let map: Pointer | null = null;
    while ((map = objectApi.nextMap(this.handle, map))) names.push(mapApi.name(map));
    return names.filter((name) => !name.includes('.rodata'));
  }

  setMaxEntries(name: string, count: number): void {
    if (count !== count >>> 0) throw new RangeError(`BPF map ${name} cannot have ${count} entries.`);
    checkBpf(mapApi.setMaxEntries(this.findMap(name), count), `resize BPF map ${name}`);
  }

  /** Whether an existing map has the type, keys and values of one of ours. */
  canReuse(name: string, map: BpfMap): boolean {
    return this.shapeOf(name) === shape(map.type, map.keySize, map.valueSize);
  }

  /** Uses an existing map, at its present size, in place of a new one. The caller still closes `map`. */
  reuseMap(name: string, map: BpfMap): void {
    const [wanted, given] = [this.shapeOf(name), shape(map.type, map.keySize, map.valueSize)];
    if (wanted !== given)
      throw new OperatorError(`Cannot reuse BPF map ${name}: it is ${given}, not ${wanted}.`);
    checkBpf(mapApi.reuse(this.findMap(name), map.fd), `reuse BPF map ${name}`);
  }

  /** Makes `load` skip every program but these. */
  selectPrograms(names: readonly string[]): void {
    const selected = names.map((name) => this.findProgram(name));
    for (const [name, program] of this.programs()) {
      checkBpf(programApi.setAutoload(program, selected.includes(program)), `select BPF program ${name}`);
    }
  }

  /** Before `load`. */
  setProgramFlags(name: string, flags: number): void {
    checkBpf(programApi.setFlags(this.findProgram(name), flags), `set the flags of BPF program ${name}`);
  }

  load(): void {
    raiseLockedMemoryLimit();
    const { result, lines } = collectWarnings(() => objectApi.load(this.handle));
    if (result < 0) throw new SystemError(`load ${this.path}`, -result, lines.slice(-LOG_LINES).join('\n'));
  }

  /** The caller closes the map, which outlives this object. */
  map(name: string): BpfMap {
    return BpfMap.adopt(duplicate(checkBpf(mapApi.fd(this.findMap(name)), `use unloaded BPF map ${name}`)));
  }

  /** The caller closes the program, which outlives this object. */
  program(name: string): BpfProgram {
    const fd = checkBpf(programApi.fd(this.findProgram(name)), `use unloaded BPF program ${name}`);
    return BpfProgram.adopt(duplicate(fd));
  }

  close(): void {
    if (this.pointer) objectApi.close(this.pointer);
    this.pointer = undefined;
    this.maps.clear();
  }

  private get handle(): Pointer {
    if (!this.pointer) throw new Error(`BPF object ${this.path} is closed.`);
    return this.pointer;
  }

  private findMap(name: string): Pointer {
    const map = this.maps.get(name) ?? objectApi.findMap(this.handle, name);
    if (!map) throw new Error(`${this.path} has no map ${name}.`);
    this.maps.set(name, map);
    return map;
  }

  private shapeOf(name: string): string {
    const map = this.findMap(name);
    return shape(mapApi.type(map), mapApi.keySize(map), mapApi.valueSize(map));
  }

  private findProgram(name: string): Pointer {
    const program = this.programs().get(name);
    if (!program) throw new Error(`${this.path} has no program ${name}.`);
    return program;
  }

  private programs(): Map<string, Pointer> {
    const programs = new Map<string, Pointer>();
    let program: Pointer | null = null;
    while ((program = objectApi.nextProgram(this.handle, program))) {
      programs.set(programApi.name(program), program);
    }
    return programs;
  }
}
