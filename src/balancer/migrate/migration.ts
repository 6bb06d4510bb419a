// Moves flows, NAT ports and learned CIDs into tables of another size or version, while packets use both.
//
// The tables are copied once at leisure, and each later pass copies only what has changed. Around the swap both
// programs hold back whatever needs a new flow or port (bpf/balancer/migrate/hold.h), so the two never disagree.

import { ticksOf } from '../../compile/services.js';
import { grouped } from '../../config/values/text.js';
import { OperatorError } from '../../errors.js';
import { awaitRunningPrograms } from '../../kernel/bpf/grace-period.js';
import type { Balancer } from '../balancer.js';
import { FlowOwners } from '../flow-owners.js';
import { jiffies } from '../leases.js';
import { LiveStruct } from '../live-struct.js';
import type { Importer } from './importer.js';
import type { MigrationContext, OldTable, OldTables } from './old-tables.js';
import { tablesV1 } from './tables-v1.js';
import { tablesV2 } from './tables-v2.js';
import { tablesV3 } from './tables-v3.js';

const TABLES_BY_VERSION: Readonly<Record<number, OldTables>> = { 1: tablesV1, 2: tablesV2, 3: tablesV3 };

// If this process is killed, new flows are taken again after this long.
const SWAP_PATIENCE_NS = 5_000_000_000n;
// Longer than the idle timeouts of common QUIC stacks.
const RECENT_MS = 90_000;

/** Returns warnings. */
export function swapMigrating(migration: Migration | undefined, swap: () => void): string[] {
  if (migration) return migration.completeAround(swap);
  swap();
  return [];
}

export class Migration {
  /** For each table, a digest of every entry as it was last copied. */
  private readonly copied = new Map<string, Int32Array>();
  private readonly context: MigrationContext;

  constructor(
    private readonly importer: Importer,
    previous: Balancer,
    next: Balancer,
    ticksPerSecond: number,
  ) {
    const shortest = Math.min(...previous.services.map(({ service }) => service.idleTimeoutMs));
    this.context = {
      previous,
      next,
      owners: new FlowOwners(previous, ticksPerSecond),
      recentTicks: ticksOf(RECENT_MS, ticksPerSecond),
      staleBefore: jiffies() - ticksOf(shortest / 2, ticksPerSecond),
    };
  }

  /** Throws, and has changed nothing, if the new tables are too small for the flows in use. */
  begin(): void {
    const { previous, next } = this.context;
    if (next.manifest.tableSize < previous.manifest.tableSize) this.requireRoom();
    this.copyChanges();
  }

  /** Returns warnings. */
  completeAround(swap: () => void): string[] {
    this.copyChanges();
    try {
      this.hold();
      this.copyChanges();
      swap();
      // Again, as a driver can take seconds over the swap.
      this.hold();
      this.copyChanges();
    } finally {
      this.holdUntil(0n);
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
  private hold(): void {
    this.holdUntil(process.hrtime.bigint() + SWAP_PATIENCE_NS);
    awaitRunningPrograms();
  }

  private holdUntil(deadline: bigint): void {
    const { previous } = this.context;
    this.importer.holdUntil(deadline);
    // State version 1 cannot be held. But its ports change hands only once they have expired.
    if (previous.manifest.stateVersion > 1)
      new LiveStruct('import_progress', previous.map('import_progress').mmap(), 0).set('deadline', deadline);
  }

  private eachTable(visit: (name: string, table: OldTable) => void): void {
    TABLES_BY_VERSION[this.context.previous.manifest.stateVersion](this.context, visit);
  }

  private copyChanges(): void {
    this.eachTable((name, table) => {
      const copied = this.copied.get(name) ?? new Int32Array(table.count);
      this.copied.set(name, copied);
      for (let id = 0; id < table.count; id++) {
        const digest = table.digestOf(id);
        if (digest === 0 || digest === copied[id]) continue;
        copied[id] = digest;
        const entry = table.convert(id);
        if (entry) this.importer.add(...entry);
      }
    });
    this.importer.flush();
  }

  /** Each protocol has a table of that size to itself. */
  private requireRoom(): void {
    const inUse = { quic: 0, tcp: 0 };
    this.eachTable((_, table) => {
      for (let id = 0; table.inUseBy && id < table.count; id++) {
        const protocol = table.inUseBy(id);
        if (protocol) inUse[protocol]++;
      }
    });
    const [before, after] = [this.context.previous, this.context.next].map((each) => each.manifest.tableSize);
    const most = Math.max(inUse.quic, inUse.tcp);
    if (most <= after) return;
    throw new OperatorError(
      `table_size ${after} cannot hold the ${grouped(most)} flows that are in use`,
      `Keep ${before}, or lower it when the balancer is less busy.`,
    );
  }
}
