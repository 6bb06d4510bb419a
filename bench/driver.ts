// Runs an XDP program on a cycle of frames, times it, and checks what it does with every one.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import type { StructLayout } from '../src/kernel/bpf/btf.js';
import type { BpfMap } from '../src/kernel/bpf/map.js';
import { BpfObject } from '../src/kernel/bpf/object.js';
import type { BpfProgram } from '../src/kernel/bpf/program.js';
import { u32 } from '../src/kernel/libc.js';
import { setConstants } from '../src/loader/fill.js';
import { projectRoot } from '../testbed/host.js';
import { offsetsOf, Samples, type Shape } from './traffic.js';

const OUTPUT = '.cache/bench';

export function buildDriver(): void {
  const env = { ...process.env, OUTPUT };
  execFileSync('sh', ['scripts/build-bpf.sh', 'bench/driver.bpf.c'], { cwd: projectRoot, env });
}

export class Driver {
  readonly program: BpfProgram;
  private readonly maps: Record<'samples' | 'progress' | 'target', BpfMap>;
  private readonly progress: StructLayout;

  /** With no `program`, it drives one that does nothing. */
  constructor(
    private readonly shape: Shape,
    capacity: number,
    program?: BpfProgram,
  ) {
    const object = BpfObject.open(`${projectRoot}${OUTPUT}/driver.bpf.o`);
    const { sourceEnd, ports } = offsetsOf(shape.family);
    setConstants(object, {
      plan: {
        input_length: shape.frameLength,
        source_end: sourceEnd - 1,
        port_offset: ports,
        is_trimmed: shape.isTrimmed,
      },
    });
    object.setMaxEntries('samples', capacity);
    object.load();
    this.progress = object.btf.struct('progress');
    this.program = object.program('drive');
    this.maps = {
      samples: object.map('samples'),
      progress: object.map('progress'),
      target: object.map('target'),
    };
    const empty = object.program('empty');
    this.maps.target.update(0, u32((program ?? empty).fd));
    empty.close();
    object.close();
  }

  /** Sends each frame once, and returns the beginnings of what came out. */
  send(samples: Samples): Samples {
    this.load(samples);
    this.set('records', 1);
    this.run(samples.count);
    this.set('records', 0);
    return new Samples(
      samples.count,
      Buffer.from(this.maps.samples.mmap().subarray(0, samples.memory.length)),
    );
  }

  /** Makes these the cycle. Each output must have the length of the last one sent, and its `expected` at `offset`. */
  load(samples: Samples, offset = 0): void {
    samples.memory.copy(this.maps.samples.mmap());
    this.set('samples', samples.count);
    this.set('next', 0);
    this.set('output_offset', offset);
  }

  /** Goes on through the cycle. Returns nanoseconds a packet, the driver's own included. */
  time(packets: number): number {
    this.run(packets);
    const { started, ended } = this.progress.decode<Record<string, bigint>>(this.maps.progress.mmap());
    return Number(ended - started) / packets;
  }

  /** Before a run of `packets`. */
  reset(packets = 0xffffffff): void {
    this.set('packets', 0);
    this.set('last', packets);
  }

  /** Since the last reset. */
  get packets(): number {
    return this.get('packets');
  }

  check(): void {
    assert.equal(this.get('wrong'), 0, 'packets that left with the wrong length or destination');
  }

  close(): void {
    for (const each of [this.program, ...Object.values(this.maps)]) each.close();
  }

  private run(packets: number): void {
    this.reset(packets);
    this.program.testRun(Buffer.alloc(this.shape.frameLength), packets + 1);
    this.check();
  }

  private get(field: string): number {
    return this.maps.progress.mmap().readUInt32LE(this.progress.offsetOf(field));
  }

  private set(field: string, value: number): void {
    this.maps.progress.mmap().writeUInt32LE(value, this.progress.offsetOf(field));
  }
}
