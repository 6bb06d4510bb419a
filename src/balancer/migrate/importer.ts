// Feeds entries to bpf/balancer/migrate/import.h, which files them with the data plane's own hashes and locks.

import type { BpfMap } from '../../kernel/bpf/map.js';
import type { BpfObject } from '../../kernel/bpf/object.js';
import type { BpfProgram } from '../../kernel/bpf/program.js';
import { enumerator, layouts } from '../layouts.js';
import { LiveStruct } from '../live-struct.js';

export const IMPORT_PROGRAM = 'quiclb_import';

export type ImportKind = 'IMPORT_QUIC_FLOW' | 'IMPORT_TCP_FLOW' | 'IMPORT_TRANSLATION' | 'IMPORT_LEARNED_CID';

/** The program reads no frame, but a test run needs one. */
const ANY_FRAME = Buffer.alloc(64);

export class Importer {
  private readonly program: BpfProgram;
  private readonly maps: BpfMap[];
  private readonly records: Buffer;
  private readonly progress: LiveStruct;
  private readonly size = layouts().struct('import_record').size;
  private readonly kindAt = layouts().struct('import_record').offsetOf('kind');
  private readonly batch = enumerator('limit', 'IMPORT_BATCH');
  private waiting = 0;

  /** `object` is loaded, and may be closed afterwards. */
  constructor(object: BpfObject) {
    this.program = object.program(IMPORT_PROGRAM);
    this.maps = [object.map('import_records'), object.map('import_progress')];
    this.records = this.maps[0].mmap();
    this.progress = new LiveStruct('import_progress', this.maps[1].mmap(), 0);
  }

  /** How many entries found no room. */
  get refused(): number {
    return this.progress.get('refused');
  }

  /** `entry` is a `struct record` for a learned CID, and otherwise a `struct flow` with any `struct spliced_flow` behind it. */
  add(kind: ImportKind, entry: Buffer): void {
    const start = this.waiting * this.size;
    this.records.set(entry, start);
    this.records.writeUInt32LE(enumerator('import_kind', kind), start + this.kindAt);
    if (++this.waiting === this.batch) this.flush();
  }

  flush(): void {
    // A signal restarts the run, which then goes on from the next record, and idles after the last.
    this.progress.set('next', 0);
    this.progress.set('count', this.waiting);
    if (this.waiting > 0) this.program.testRun(ANY_FRAME, this.waiting);
    this.waiting = 0;
  }

  /** In CLOCK_MONOTONIC nanoseconds. See bpf/balancer/migrate/hold.h. */
  holdUntil(deadline: bigint): void {
    this.progress.set('deadline', deadline);
  }

  close(): void {
    [this.program, ...this.maps].forEach((handle) => handle.close());
  }
}
