// One generation's routes, and the kernel's memory that goes with them, as a packet thread needs them.

import type { Balancer } from '../../balancer/balancer.js';
import { layouts } from '../../balancer/layouts.js';
import { poolsOf, poolOffsets, type Pool } from '../../compile/pools.js';
import { counterOf, NO_ROUTE, routeCounters, RouteTable, type HoldDrop } from '../../compile/routes.js';
import type { Protocol, Route } from '../../config/model.js';
import type { Job } from '../initials/job.js';
import type { KernelState } from '../threads/kernel-state.js';
import { packTable, unpackTable, type PackedTable } from '../threads/packed-table.js';
import type { Decision } from './recent.js';

/** Where a group's table lies in the map `maglev`. */
interface Table {
  readonly first: number;
  readonly size: number;
  readonly serverSlots: ReadonlySet<number>;
}

interface RoutesRecord {
  readonly routes: readonly Route[];
  /** By protocol and group. */
  readonly tables: ReadonlyMap<Protocol, ReadonlyMap<string | undefined, Table>>;
  readonly hasUngrouped: boolean;
  readonly firstCounter: number;
}

export type PackedRoutes = PackedTable<RoutesRecord>;
export type ServiceRoutes = RoutesRecord & { readonly table: RouteTable };

/** On the main thread. */
export function packRoutes({ services, bank }: Balancer): PackedRoutes {
  const records = new Map<number, RoutesRecord>();
  const offsets = poolOffsets(services);
  const { firsts } = routeCounters(services, bank.routeCountsStart);
  services.forEach((slotted, index) => {
    if (!slotted.service.routing) return;
    const pools = poolsOf(slotted);
    const tableOf = ({ first, size, servers }: Pool): Table => ({
      first: bank.maglevStart + offsets[index] + first,
      size,
      serverSlots: new Set(servers.map(({ slot }) => slot)),
    });
    records.set(slotted.slot, {
      routes: slotted.service.routing.routes,
      tables: new Map(
        slotted.service.protocols.map((protocol) => [
          protocol,
          new Map(
            pools.filter((pool) => pool.protocol === protocol).map((pool) => [pool.group, tableOf(pool)]),
          ),
        ]),
      ),
      hasUngrouped: slotted.servers.some(({ server }) => server.group === undefined),
      firstCounter: firsts.get(slotted.slot) as number,
    });
  });
  return packTable(records);
}

export class RouteDirectory {
  readonly routesOf: (serviceSlot: number) => ServiceRoutes | undefined;
  private readonly maglev: Uint16Array;
  private readonly counts: BigUint64Array;
  private readonly note: Buffer;
  private readonly noteFields: Record<'route' | 'length' | 'name', number>;

  constructor(packed: PackedRoutes, kernel: KernelState, thread: number) {
    this.routesOf = unpackTable(packed, (record) => ({ ...record, table: new RouteTable(record.routes) }));
    const [maglev, counts] = [kernel.map('maglev').mmap(), kernel.map('route_counts').mmap()];
    this.maglev = new Uint16Array(maglev.buffer, maglev.byteOffset, maglev.length / 2);
    this.counts = new BigUint64Array(counts.buffer, counts.byteOffset, counts.length / 8);
    const layout = layouts().struct('named_record');
    this.note = kernel
      .map('name_notes')
      .mmap()
      .subarray(thread * layout.size, (thread + 1) * layout.size);
    this.noteFields = {
      route: layout.offsetOf('route'),
      length: layout.offsetOf('name_length'),
      name: layout.offsetOf('name'),
    };
  }

  /**
   * The kernel's own choice stands if it lies in the route's group: the DCID may name that server, or the
   * client's socket be tied to it. Otherwise the group's Maglev table decides, as it would in the kernel.
   */
  chooseServer(
    { routes, tables }: ServiceRoutes,
    protocol: Protocol,
    route: number,
    { serverSlot, hash }: Pick<Job, 'serverSlot' | 'hash'>,
  ): number {
    const group = route === NO_ROUTE ? undefined : routes[route].group;
    const table = tables.get(protocol)?.get(group);
    // A reload has just taken the protocol away.
    if (!table) return 0;
    const { first, size, serverSlots } = table;
    if (serverSlots.has(serverSlot)) return serverSlot;
    const slot = this.maglev[first + Math.floor((hash * size) / 2 ** 32)];
    // Two reloads in quick succession rewrite the bank before this thread is briefed.
    return serverSlots.has(slot) ? slot : 0;
  }

  count(serviceSlot: number, subject: HoldDrop | number, count: number): void {
    const routes = this.routesOf(serviceSlot);
    if (routes) Atomics.add(this.counts, routes.firstCounter + counterOf(subject), BigInt(count));
  }

  /** Tells the kernel what to say of this thread's next frames, should it trace them. */
  noteForTrace({ route, serverName }: Decision): void {
    const { note, noteFields } = this;
    note.writeInt16LE(route, noteFields.route);
    note[noteFields.length] = note.write(serverName, noteFields.name, 'latin1');
  }
}
