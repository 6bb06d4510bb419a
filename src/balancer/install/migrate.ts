// Moves flows, NAT ports and learned CIDs into tables of another size or version, while packets use both.
//
// The tables are copied once at leisure, and each later pass copies only what has changed. Around the swap
// neither program gives a flow a new NAT port, so the new one never finds a port in the wrong hands. Nor does either
// open a TCP connection, or a QUIC one to another server than its socket's last.

import { tcpIdleMs, ticksOf } from '../../compile/services.js';
import type { SlottedService } from '../../compile/slots.js';
import { translates } from '../../config/model.js';
import { grouped } from '../../config/values/text.js';
import { OperatorError } from '../../errors.js';
import { awaitRunningPrograms } from '../../kernel/bpf/grace-period.js';
import type { Balancer } from '../balancer.js';
import { enumerator, layouts } from '../layouts.js';
import { firstTcpFlow, jiffies, Leases, withMemory } from '../leases.js';
import { LiveStruct } from '../live-struct.js';
import { V1Table } from '../state-v1.js';
import type { Importer } from './importer.js';

// If this process is killed, `nat` takes new flows again after this long.
const SWAP_PATIENCE_NS = 5_000_000_000n;
// A flow that has been used since may well be a live connection.
const RECENT_MS = 90_000;

/** Returns warnings. */
export function swapMigrating(migration: Migration | undefined, swap: () => void): string[] {
  if (migration) return migration.completeAround(swap);
  swap();
  return [];
}

/** Adds a word to a digest of 32 bits. */
function fold(digest: number, word: number): number {
  return Math.imul(digest ^ word, 0x9e3779b1);
}

export class Migration {
  /** For each table, a digest of every entry as it was last copied. */
  private readonly copied = new Map<string, Int32Array>();
  /** By server id. */
  private readonly owners = new Map<number, { slotted: SlottedService; idleTicks: number }>();
  /** An entry that was last used before this tick is copied again once it is used, or its copy could lapse. */
  private readonly staleBefore: number;

  constructor(
    private readonly importer: Importer,
    private readonly previous: Balancer,
    private readonly ticksPerSecond: number,
  ) {
    let shortest = Infinity;
    for (const slotted of previous.services) {
      const idleTicks = ticksOf(slotted.service.idleTimeoutMs, ticksPerSecond);
      for (const { id } of slotted.servers) this.owners.set(id, { slotted, idleTicks });
      shortest = Math.min(shortest, idleTicks);
    }
    this.staleBefore = (jiffies() - shortest / 2) >>> 0;
  }

  /** Throws, and has changed nothing, if the new tables are too small for the flows in use. */
  begin(tableSize: number): void {
    if (tableSize < this.previous.manifest.tableSize) this.requireRoom(tableSize);
    this.copyChanges();
  }

  /** Returns warnings. */
  completeAround(swap: () => void): string[] {
    this.copyChanges();
    try {
      this.holdNewPorts();
      this.copyChanges();
      swap();
      // Again, as a driver can take seconds over the swap.
      this.holdNewPorts();
      this.copyChanges();
    } finally {
      this.holdNewPortsUntil(0n);
    }
    const { refused } = this.importer;
    return refused > 0
      ? [`${grouped(refused)} flows and CIDs found no room in the new tables; raise table_size`]
      : [];
  }

  close(): void {
    this.importer.close();
  }

  /** Returns once every packet that came earlier has left its mark in the old tables. */
  private holdNewPorts(): void {
    this.holdNewPortsUntil(process.hrtime.bigint() + SWAP_PATIENCE_NS);
    awaitRunningPrograms();
  }

  private holdNewPortsUntil(deadline: bigint): void {
    this.importer.holdNewPortsUntil(deadline);
    // State version 1 cannot be held. But its ports change hands only once they have expired.
    if (this.previous.manifest.stateVersion > 1)
      new LiveStruct('import_progress', this.previous.map('import_progress').mmap(), 0).set(
        'deadline',
        deadline,
      );
  }

  private copyChanges(): void {
    if (this.previous.manifest.stateVersion === 1) this.copyVersion1();
    else this.copyTables();
    this.importer.flush();
  }

  /** Calls `copy` for each entry whose digest is not zero, and not what it was. */
  private eachChanged(
    name: string,
    count: number,
    digestOf: (id: number) => number,
    copy: (id: number) => void,
  ): void {
    const copied = this.copied.get(name) ?? new Int32Array(count);
    this.copied.set(name, copied);
    for (let id = 0; id < count; id++) {
      const digest = digestOf(id);
      if (digest === 0 || digest === copied[id]) continue;
      copied[id] = digest;
      copy(id);
    }
  }

  /** An entry without a server, which only says that its socket is shared, lasts as long as any. */
  private isLive(leases: Leases, id: number): boolean {
    const serverId = leases.serverId(id);
    return serverId === 0 || leases.idle(id) < (this.owners.get(serverId)?.idleTicks ?? 0);
  }

  private copyTables(): void {
    const { importer, previous } = this;
    const flow = layouts().struct('flow');
    const filling = enumerator('grade', 'GRADE_FILLING');
    const shared = enumerator('flow_flag', 'FLOW_SHARED');
    const digestOf = (leases: Leases, id: number): number => {
      if (leases.grade(id) <= filling) return 0;
      const isStale = (leases.used(id) - this.staleBefore) >>> 31;
      return fold(fold(fold(leases.tag(id), leases.serverId(id)), leases.grade(id)), isStale);
    };
    const leaseOf = (leases: Leases, id: number): [number, number, number] => [
      leases.used(id),
      leases.serverId(id),
      leases.grade(id),
    ];

    const maps = ['flow_leases', 'flows', 'learned_cids'].map((name) => previous.map(name));
    withMemory(maps, (leaseMemory, flows, cidMemory) => {
      const leases = new Leases(leaseMemory);
      const firstTcp = firstTcpFlow(previous.manifest.tableSize);
      const tcpTicks = ticksOf(tcpIdleMs(previous.services), this.ticksPerSecond);
      const [portAt, latestAt, flagsAt] = ['port_record', 'latest_server', 'flags'].map((field) =>
        flow.offsetOf(field),
      );
      const view = new DataView(flows.buffer, flows.byteOffset, flows.length);
      const withFlow = (digest: number, at: number): number =>
        fold(
          fold(fold(digest, view.getUint32(at + portAt, true)), view.getUint16(at + latestAt, true)),
          view.getUint8(at + flagsAt) & shared,
        );
      this.eachChanged(
        'flows',
        leases.count,
        (id) => {
          const digest = digestOf(leases, id);
          return digest && withFlow(digest, id * flow.size);
        },
        (id) => {
          if (id < firstTcp ? this.isLive(leases, id) : leases.idle(id) < tcpTicks)
            importer.addFlow(
              'IMPORT_FLOW',
              flows.subarray(id * flow.size, (id + 1) * flow.size),
              ...leaseOf(leases, id),
            );
        },
      );

      const cids = new Leases(cidMemory);
      const hash = Buffer.alloc(8);
      this.eachChanged(
        'learned_cids',
        cids.count,
        (id) => digestOf(cids, id),
        (id) => {
          hash.writeUInt32LE(cids.note(id), hash.writeUInt32LE(cids.tag(id)));
          if (this.isLive(cids, id)) importer.addCid(hash, ...leaseOf(cids, id));
        },
      );
    });
  }

  private copyVersion1(): void {
    const { importer, owners } = this;
    const flow = layouts().struct('flow');
    const [proven, unproven] = ['GRADE_PROVEN', 'GRADE_UNPROVEN'].map((name) => enumerator('grade', name));
    const anonymous = enumerator('flow_flag', 'FLOW_ANONYMOUS');
    const awaitsReplies = enumerator('evidence', 'EVIDENCE_REPLY_DCID');
    const windows = new Map<string, number>();

    const copy = (table: V1Table, index: number): void => {
      const serverId = table.serverId(index);
      const owner = owners.get(serverId);
      if (!owner) return;
      const confirmed = table.isConfirmed(index);
      const lease = [
        (table.expiry(index) - owner.idleTicks) >>> 0,
        serverId,
        confirmed ? proven : unproven,
      ] as const;
      if (table.name === 'learned_cids') return importer.addCid(table.tag(index), ...lease);

      const evidence = translates(owner.slotted.service.forward) && !confirmed ? awaitsReplies : 0;
      if (table.name === 'flows') {
        const client = Buffer.concat([table.tag(index)], 16);
        const fields = { client, flags: anonymous, cid_length: table.cidLength(index), evidence };
        importer.addFlow('IMPORT_FLOW', flow.encode(fields), ...lease);
      } else {
        const fields = { ...table.translation(index, owner.slotted, windows), port_record: 1, evidence };
        importer.addFlow('IMPORT_TRANSLATION', flow.encode(fields), ...lease);
      }
    };

    // Flows go first: they say which of a socket's translations is its first.
    for (const name of ['flows', 'translations', 'learned_cids'] as const) {
      withMemory([this.previous.map(name)], (memory) => {
        const table = new V1Table(name, memory);
        const digestOf = (index: number): number =>
          table.isLive(index)
            ? (table.shortTag(index) ^ (table.serverId(index) << 2) ^ (+table.isConfirmed(index) << 1)) | 1
            : 0;
        this.eachChanged(name, table.count, digestOf, (index) => copy(table, index));
      });
    }
  }

  private requireRoom(tableSize: number): void {
    const { previous } = this;
    const recent = ticksOf(RECENT_MS, this.ticksPerSecond);
    const spare = enumerator('grade', 'GRADE_SPARE');
    const isVersion1 = previous.manifest.stateVersion === 1;
    let inUse = 0;
    withMemory([previous.map(isVersion1 ? 'flows' : 'flow_leases')], (memory) => {
      if (isVersion1) {
        const table = new V1Table('flows', memory);
        for (let id = 0; id < table.count; id++) inUse += Number(table.isLive(id) && table.isConfirmed(id));
        return;
      }
      const leases = new Leases(memory);
      for (let id = 0; id < leases.count; id++)
        inUse += Number(leases.grade(id) >= spare && leases.idle(id) < recent && this.isLive(leases, id));
    });
    if (inUse <= tableSize) return;
    throw new OperatorError(
      `table_size ${tableSize} cannot hold the ${grouped(inUse)} flows that are in use`,
      `Keep ${previous.manifest.tableSize}, or lower it when the balancer is less busy.`,
    );
  }
}
