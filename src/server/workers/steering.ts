// The program on one group of sockets, and the state that passes from each such program to the next.

import { openMaps } from '../../balancer/balancer.js';
import { fillMaps, setConstants, sizeMaps } from '../../balancer/fill.js';
import { openObject } from '../../balancer/objects.js';
import type { BpfMap } from '../../kernel/bpf-map.js';
import type { BpfProgram } from '../../kernel/bpf-program.js';
import { programsNamed } from '../../kernel/loaded-programs.js';
import type { SocketGroup } from '../../kernel/reuseport.js';
import { loadWithRecord, mapNamed, readOutcomes, readRecord } from '../record.js';
import { Places } from './places.js';
import { MAX_WORKERS, type Roster } from './roster.js';

const PROGRAM_NAME = 'quiclb_workers';
const STATE_MAPS = ['sockets', 'places', 'pins', 'counts'];

export interface SteeringRecord {
  readonly group: SocketGroup;
  readonly service: string;
  readonly server: string;
  /** As Roster.ownSids gives them. */
  readonly sids: readonly (readonly string[])[];
}

export function groupKey({ namespace, address, port, ifindex }: SocketGroup): string {
  return [namespace, address, port, ifindex].join(' ');
}

/** Holds descriptors, which keep the program and its maps alive, until `close`. */
export class Steering {
  readonly places: Places;

  /** Nothing is attached yet. With `previous`, the new program shares its workers and pins. */
  static load(group: SocketGroup, roster: Roster, previous?: Steering): Steering {
    const { constants, maps } = roster.compile();
    const record = {
      group,
      service: roster.service.name,
      server: roster.server.name,
      sids: roster.ownSids(),
    };
    const object = openObject('workers');
    try {
      setConstants(object, constants);
      sizeMaps(object, maps);
      if (previous) for (const name of STATE_MAPS) object.reuseMap(name, mapNamed(previous.maps, name));
      loadWithRecord(object, record);
      fillMaps(object, maps);
      const program = object.program(PROGRAM_NAME);
      return new Steering(record, program, openMaps(program));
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
      const maps = openMaps(program);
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
    this.places = new Places(mapNamed(maps, 'places').id);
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

  seat(worker: number, fd: number): void {
    mapNamed(this.maps, 'sockets').update(worker, Buffer.from(BigUint64Array.of(BigInt(fd)).buffer));
  }

  unseat(worker: number): void {
    mapNamed(this.maps, 'sockets').delete(worker);
  }

  outcomes(): Record<string, number> {
    return readOutcomes('workers', this.maps);
  }

  close(): void {
    [this.places, this.program, ...this.maps.values()].forEach((handle) => handle.close());
  }
}
