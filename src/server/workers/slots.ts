// The map `worker_slots`, through shared memory: a worker can drain itself after it has dropped its privileges.

import { BpfMap } from '../../kernel/bpf/map.js';
import { lazy } from '../../kernel/ffi.js';
import { typesOf } from '../../loader/objects.js';

export interface WorkerSlot {
  readonly cookie: bigint;
  readonly connections: bigint;
  readonly draining: number;
  readonly pid: number;
}

const layout = lazy(() => typesOf('workers').struct('worker_slot'));

export class WorkerSlots {
  private readonly map: BpfMap;
  private readonly memory: Buffer;

  constructor(readonly mapId: number) {
    this.map = BpfMap.open(mapId);
    this.memory = this.map.mmap();
  }

  read(worker: number): WorkerSlot {
    return layout().decode<WorkerSlot>(this.memory, worker * layout().size);
  }

  /** Describes a new socket, which takes new connections. */
  reset(worker: number, cookie: bigint, pid: number): void {
    layout().write(this.memory, worker * layout().size, { cookie, pid });
  }

  setDraining(worker: number, draining: boolean): void {
    this.memory[worker * layout().size + layout().offsetOf('draining')] = Number(draining);
  }

  close(): void {
    this.map.close();
  }
}
