// The program on one group of sockets, and the state that passes from each such program to the next.

import { fillMaps, setConstants, sizeMaps } from '../../loader/fill.js';
import type { BpfMap } from '../../kernel/bpf/map.js';
import type { BpfProgram } from '../../kernel/bpf/program.js';
import { programsNamed } from '../../kernel/bpf/loaded-programs.js';
import { u64 } from '../../kernel/libc.js';
import type { SocketGroup } from '../../kernel/sockets/reuseport.js';
import { openMaps, openObject } from '../../loader/objects.js';
import { loadWithRecord, mapNamed, readOutcomes, readRecord } from '../record.js';
import { WorkerSlots } from './slots.js';
import { MAX_WORKERS, type WorkerIds } from './worker-ids.js';

const PROGRAM_NAME = 'quiclb_workers';
const STATE_MAPS = ['sockets', 'worker_slots', 'affinities', 'counts'];

export interface SteeringRecord {
  readonly group: SocketGroup;
  readonly service: string;
  readonly server: string;
  /** As WorkerIds.ownSids gives them. */
  readonly sids: readonly (readonly string[])[];
}

/**
 * State maps pass from program to program, and keep for good the name that they were made with.
 * So each is known by its shape, which no other map of the program has.
 */
function steeringMaps(program: BpfProgram): Map<string, BpfMap> {
  const object = openObject('workers');
  try {
    const nameOf = (map: BpfMap): string => STATE_MAPS.find((name) => object.canReuse(name, map)) ?? map.name;
    return new Map([...openMaps(program).values()].map((map) => [nameOf(map), map]));
  } finally {
    object.close();
  }
}

export function groupKey({ namespace, address, port, ifindex }: SocketGroup): string {
  return [namespace, address, port, ifindex].join(' ');
}

/** Holds descriptors, which keep the program and its maps alive, until `close`. */
export class Steering {
  readonly slots: WorkerSlots;

  /** Nothing is attached yet. With `previous`, the new program shares its workers and affinities. */
  static load(group: SocketGroup, workerIds: WorkerIds, previous?: Steering): Steering {
    const { constants, maps } = workerIds.compile();
    const record = {
      group,
      service: workerIds.service.name,
      server: workerIds.server.name,
      sids: workerIds.ownSids(),
    };
    const object = openObject('workers');
    try {
      setConstants(object, constants);
      sizeMaps(object, maps);
      if (previous) for (const name of STATE_MAPS) object.reuseMap(name, mapNamed(previous.maps, name));
      loadWithRecord(object, record);
      fillMaps(object, maps);
      const program = object.program(PROGRAM_NAME);
      return new Steering(record, program, steeringMaps(program));
    } finally {
      object.close();
    }
  }

  /**
   * One for each group in a network namespace. The kernel cannot say which program a socket has, so this
   * reads the record of each. Of a program and its successor, which overlap briefly, it takes the newer.
   */
  static findAll(namespace: number): Steering[] {
    const found = new Map<string, Steering>();
    for (const program of programsNamed(PROGRAM_NAME)) {
      const maps = steeringMaps(program);
      const record = readRecord<SteeringRecord>(maps);
      if (record?.group.namespace === namespace) {
        found.get(groupKey(record.group))?.close();
        found.set(groupKey(record.group), new Steering(record, program, maps));
      } else {
        [program, ...maps.values()].forEach((handle) => handle.close());
      }
    }
    return [...found.values()];
  }

  private constructor(
    readonly record: SteeringRecord,
    readonly program: BpfProgram,
    private readonly maps: ReadonlyMap<string, BpfMap>,
  ) {
    this.slots = new WorkerSlots(mapNamed(maps, 'worker_slots').id);
  }

  /** The cookie of each live worker's socket, by worker number. */
  liveWorkers(): Map<number, bigint> {
    const sockets = mapNamed(this.maps, 'sockets');
    const live = new Map<number, bigint>();
    for (let worker = 0; worker < MAX_WORKERS; worker++) {
      const cookie = sockets.lookup(worker)?.readBigUInt64LE();
      if (cookie !== undefined) live.set(worker, cookie);
    }
    return live;
  }

  addSocket(worker: number, fd: number): void {
    mapNamed(this.maps, 'sockets').update(worker, u64(fd));
  }

  removeSocket(worker: number): void {
    mapNamed(this.maps, 'sockets').delete(worker);
  }

  outcomes(): Record<string, number> {
    return readOutcomes('workers', this.maps);
  }

  close(): void {
    [this.slots, this.program, ...this.maps.values()].forEach((handle) => handle.close());
  }
}
