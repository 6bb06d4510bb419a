// Times an XDP program on a cycle of frames, and checks what it does with every one.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { fillMaps, setConstants, sizeMaps } from '../src/balancer/fill.js';
import { contentsOf } from '../src/compile/contents.js';
import type { BpfMap } from '../src/kernel/bpf-map.js';
import { BpfObject } from '../src/kernel/bpf-object.js';
import type { BpfProgram } from '../src/kernel/bpf-program.js';
import { u32 } from '../src/kernel/libc.js';
import { projectRoot } from '../test/support/host.js';
import { VERDICTS } from '../test/support/kernel-balancer.js';

const OUTPUT = '.cache/bench';
const HEAD_LENGTH = 88;
/** Enough for a flow to be created, confirmed, and have its CID learned. */
const WARMING_PASSES = 3;

export function buildDriver(): void {
  const env = { ...process.env, OUTPUT };
  execFileSync('sh', ['scripts/build-bpf.sh', 'bench/driver.bpf.c'], { cwd: projectRoot, env });
}

export interface Workload {
  /** Absent: a program that does nothing. */
  program?: BpfProgram;
  /** Of one length, and alike after the first 88 octets. */
  frames: Buffer[];
  verdict: (typeof VERDICTS)[number];
  /** The destination address that the frame at this index must leave with, where that is known. */
  destination?: (index: number) => Buffer;
  /** The destination is in the last four octets of the MAC, not in the IP header. */
  byMac?: boolean;
}

export class Driver {
  readonly program: BpfProgram;
  private readonly progress: BpfMap;
  private readonly target: BpfMap;

  constructor(private readonly workload: Workload) {
    const { frames } = workload;
    const outputs = workload.program ? this.warmUp(workload.program) : frames;
    // The last four octets of the destination address, which say which server a packet went to.
    const offset = workload.byMac ? 2 : outputs[0][14] >> 4 === 6 ? 50 : 30;
    outputs.forEach((output, index) => {
      const destination = workload.destination?.(index);
      if (destination) assert.deepEqual(output.subarray(offset, offset + 4), destination.subarray(-4));
    });
    const entries = frames.map((frame, index): [number, object] => [
      index,
      { head: frame.subarray(0, HEAD_LENGTH), expected: outputs[index].readUInt32LE(offset) },
    ]);
    const maps = { samples: contentsOf('sample', new Map(entries)) };

    const object = BpfObject.open(`${projectRoot}${OUTPUT}/driver.bpf.o`);
    setConstants(object, {
      plan: {
        samples: frames.length,
        input_length: frames[0].length,
        output_length: outputs[0].length,
        output_offset: offset,
      },
    });
    sizeMaps(object, maps);
    object.load();
    fillMaps(object, maps);
    [this.program, this.progress, this.target] = [
      object.program('drive'),
      object.map('progress'),
      object.map('target'),
    ];
    const empty = object.program('empty');
    this.target.update(0, u32((workload.program ?? empty).fd));
    empty.close();
    object.close();
  }

  /** Nanoseconds a packet, the driver's own included. */
  time(packets: number): number {
    this.reset();
    const start = process.hrtime.bigint();
    const { verdict } = this.program.testRun(this.workload.frames[0], packets);
    const elapsed = Number(process.hrtime.bigint() - start);
    assert.equal(VERDICTS[verdict], this.workload.verdict);
    this.check();
    return elapsed / packets;
  }

  reset(): void {
    this.progress.mmap().fill(0);
  }

  /** Since the last reset. */
  get packets(): number {
    return this.progress.mmap().readUInt32LE(4);
  }

  check(): void {
    assert.equal(
      this.progress.mmap().readUInt32LE(12),
      0,
      'packets that left with the wrong length or destination',
    );
  }

  close(): void {
    for (const each of [this.program, this.progress, this.target]) each.close();
  }

  private warmUp(program: BpfProgram): Buffer[] {
    const pass = (): Buffer[] =>
      this.workload.frames.map((frame) => {
        const result = program.testRun(frame);
        assert.equal(VERDICTS[result.verdict], this.workload.verdict);
        return result.frame;
      });
    for (let i = 1; i < WARMING_PASSES; i++) pass();
    return pass();
  }
}
