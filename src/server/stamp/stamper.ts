// The programs of `stamp` for one listener: loading them, and finding them again.

import { createHash } from 'node:crypto';
import { aesTables } from '../../compile/cid/aes.js';
import { familyOf, isWildcard } from '../../config/values/address.js';
import { programsNamed } from '../../kernel/bpf/loaded-programs.js';
import type { BpfMap } from '../../kernel/bpf/map.js';
import type { BpfProgram } from '../../kernel/bpf/program.js';
import { type Cgroup, CgroupHook, isPresent } from '../../kernel/cgroup.js';
import { packAddress } from '../../kernel/ip.js';
import type { SocketGroup } from '../../kernel/sockets/reuseport.js';
import { setConstants } from '../../loader/fill.js';
import { openMaps, openObject } from '../../loader/objects.js';
import { loadWithRecord, readRecord } from '../record.js';
import { groupKey } from '../workers/steering.js';
import { isSocketMap } from './socket-map.js';
import { StampState } from './state.js';

const STEERING = 'quiclb_steer';
const HOOKS: Readonly<Record<string, number>> = {
  quiclb_stamp: CgroupHook.getsockopt,
  quiclb_bind4: CgroupHook.postBind4,
  quiclb_bind6: CgroupHook.postBind6,
};
const WILDCARD_DESTINATIONS = 262_144;

export interface StampRecord {
  readonly group: SocketGroup;
  readonly service: string;
  readonly server: string;
  readonly cgroup: Cgroup;
  readonly configId: number;
  /** In hex. */
  readonly sid: string;
  readonly isEncrypted: boolean;
  readonly hasReusePort: boolean;
  readonly hasQuicBpf: boolean;
  /** The lease cursor when the key came into use, in decimal. */
  readonly firstBlock: string;
}

/** Holds descriptors, which keep the programs and their maps alive, until `close`. */
export class Stamper {
  readonly state: StampState;

  /** Nothing is attached yet. The programs use the maps in `reused` in place of new ones. */
  static load(record: StampRecord, reused: ReadonlyMap<string, BpfMap>): Stamper {
    const { group, hasReusePort } = record;
    const is_ipv6 = familyOf(group.address) === 6;
    const id = createHash('sha256').update(groupKey(group)).digest().readBigUInt64LE();
    const listener = { id, address: packAddress(group.address).bytes, port: group.port, is_ipv6 };
    const names = [
      'quiclb_stamp',
      ...(hasReusePort ? [is_ipv6 ? 'quiclb_bind6' : 'quiclb_bind4', STEERING] : []),
    ];
    const object = openObject('stamp');
    try {
      setConstants(object, { listener, aes_tables: aesTables() });
      object.selectPrograms(names);
      if (isWildcard(group.address)) object.setMaxEntries('destinations', WILDCARD_DESTINATIONS);
      for (const [name, map] of reused) object.reuseMap(name, map);
      loadWithRecord(object, record);
      return new Stamper(
        record,
        names.map((name) => object.program(name)),
      );
    } finally {
      object.close();
    }
  }

  /**
   * One for each listener in a network namespace. The kernel frees a program a moment after it is replaced,
   * or after its cgroup is removed, so this takes only the programs of each listener's latest run.
   */
  static findAll(namespace: number): Stamper[] {
    const runs = new Map<string, { record: StampRecord; run: number; programs: BpfProgram[] }>();
    for (const program of programsNamed(STEERING, ...Object.keys(HOOKS))) {
      const maps = openMaps(program);
      const [record, run] = [readRecord<StampRecord>(maps), maps.get('record')?.id ?? NaN];
      maps.forEach((map) => map.close());
      if (record?.group.namespace !== namespace || (program.name !== STEERING && !isPresent(record.cgroup))) {
        program.close();
        continue;
      }
      const earlier = runs.get(groupKey(record.group));
      if (earlier?.run === run) {
        earlier.programs.push(program);
      } else {
        earlier?.programs.forEach((each) => each.close());
        runs.set(groupKey(record.group), { record, run, programs: [program] });
      }
    }
    return [...runs.values()].map(({ record, programs }) => new Stamper(record, programs));
  }

  private constructor(
    readonly record: StampRecord,
    private readonly programs: readonly BpfProgram[],
  ) {
    // The steering has every map that the others have.
    const maps = [...openMaps(this.steering ?? programs[0])];
    // nginx gives its own map no name.
    this.state = new StampState(
      new Map(maps.map(([name, map]) => [isSocketMap(map) ? 'sockets' : name, map])),
    );
  }

  /** Absent without `reuseport`, and once the sockets have closed or been given another program. */
  get steering(): BpfProgram | undefined {
    return this.programs.find(({ name }) => name === STEERING);
  }

  /** The programs for the cgroup, by hook. */
  get hooked(): Map<number, BpfProgram> {
    return new Map(
      this.programs.filter(({ name }) => name !== STEERING).map((each) => [HOOKS[each.name], each]),
    );
  }

  close(): void {
    [...this.programs, ...this.state.maps.values()].forEach((handle) => handle.close());
  }
}
