// How full the state tables are, and with whose flows.

import { tcpIdleMs, ticksOf } from '../../compile/services.js';
import { HANDSHAKE_SECONDS } from '../../compile/tables.js';
import type { Service } from '../../config/model.js';
import { ticksPerSecond } from '../../kernel/clock.js';
import type { Balancer } from '../balancer.js';
import { enumerator, layouts } from '../layouts.js';
import { firstTcpFlow, Leases, withMemory, wordsOf } from '../leases.js';

export interface TableStatus {
  readonly name: string;
  readonly capacity: number;
  /** Live entries. An estimate where the capacity exceeds SAMPLE_ENTRIES. */
  readonly used: number;
  /** Those of them that a newcomer who has proved nothing cannot displace. */
  readonly confirmed: number;
}

export interface ServerFlows {
  flows: number;
  ports: number;
}

export interface TableUse {
  /** Leaves out the tables that no service has needed. */
  readonly tables: TableStatus[];
  /** QUIC's flows, by server id. */
  readonly servers: ReadonlyMap<number, ServerFlows>;
  readonly tcpServers: ReadonlyMap<number, ServerFlows>;
}

const SAMPLE_ENTRIES = 400_000;

/** A sample is every nth entry. An odd n meets each way of the sets equally often. */
const stepFor = (count: number): number => Math.ceil(count / SAMPLE_ENTRIES) | 1;

class Tally implements TableStatus {
  used = 0;
  confirmed = 0;

  constructor(
    readonly name: string,
    readonly capacity: number,
  ) {}

  add(step: number, confirmed: boolean): void {
    this.used = Math.min(this.capacity, this.used + step);
    if (confirmed) this.confirmed = Math.min(this.capacity, this.confirmed + step);
  }
}

type Owners = ReadonlyMap<number, ServerFlows & { idleTicks: number }>;

export function tableUse(balancer: Balancer): TableUse {
  const owners = (idleMs: (service: Service) => number): Owners =>
    new Map(
      balancer.services.flatMap(({ service, servers }) => {
        const idleTicks = ticksOf(idleMs(service), ticksPerSecond());
        return servers.map(({ id }) => [id, { flows: 0, ports: 0, idleTicks }]);
      }),
    );
  const tcpMs = tcpIdleMs(balancer.services);
  const [servers, tcpServers] = [owners((service) => service.idleTimeoutMs), owners(() => tcpMs)];
  const tables = count(balancer, servers, tcpServers);
  return { tables: tables.map((table) => ({ ...table })), servers, tcpServers };
}

interface Scan {
  readonly name: string;
  readonly owners: Owners;
  /** The table's ids, where it has only a part of its map. */
  readonly range?: readonly [first: number, end: number];
  readonly visit?: (id: number, server: ServerFlows, step: number) => void;
}

function scan(balancer: Balancer, map: string, { name, owners, range, visit }: Scan): Tally {
  const [proven, closed] = ['GRADE_PROVEN', 'GRADE_CLOSED'].map((grade) => enumerator('grade', grade));
  return withMemory([balancer.map(map)], (memory) => {
    const leases = new Leases(memory);
    const [first, end] = range ?? [0, leases.count];
    const isAdmissions = map === 'admissions';
    const tally = new Tally(name, isAdmissions ? leases.count : balancer.manifest.tableSize);
    const admitted = HANDSHAKE_SECONDS * ticksPerSecond();
    for (let id = first, step = stepFor(end - first); id < end; id += step) {
      if (leases.grade(id) === 0 || leases.grade(id) === closed) continue;
      const server = owners.get(leases.serverId(id));
      if (leases.idle(id) >= (isAdmissions ? admitted : (server?.idleTicks ?? 0))) continue;
      tally.add(step, leases.grade(id) === proven);
      if (server) visit?.(id, server, step);
    }
    return tally;
  });
}

function count(balancer: Balancer, servers: Owners, tcpServers: Owners): Tally[] {
  const { tableSize } = balancer.manifest;
  const exists = (map: string): boolean => balancer.map(map).maxEntries > 1;
  const hasPorts = exists('nat_ports');
  const layout = layouts().struct('flow');
  const [portAt, evidenceAt] = [layout.offsetOf('port_record'), layout.offsetOf('evidence')];
  const firstTcp = firstTcpFlow(tableSize);

  const scanFlows = (name: string, owners: Owners, first: number, translations?: Tally): Tally =>
    withMemory([balancer.map('flows')], (memory) => {
      const words = wordsOf(memory);
      const visit: Scan['visit'] = (id, server, step) => {
        server.flows += step;
        if (!hasPorts || words[(id * layout.size + portAt) / 4] === 0) return;
        server.ports += step;
        translations?.add(step, memory[id * layout.size + evidenceAt] === 0);
      };
      return scan(balancer, 'flow_leases', { name, owners, range: [first, first + firstTcp], visit });
    });

  const translations = new Tally('translations', tableSize);
  return [
    scanFlows('flows', servers, 0, translations),
    ...(hasPorts ? [translations] : []),
    ...['learned_cids', 'admissions']
      .filter(exists)
      .map((name) => scan(balancer, name, { name, owners: servers })),
    ...(balancer.map('flows').maxEntries > firstTcp ? [scanFlows('tcp_flows', tcpServers, firstTcp)] : []),
  ];
}
