// How full the state tables are, and with whose flows.

import { HANDSHAKE_SECONDS } from '../../compile/tables.js';
import { ticksPerSecond } from '../../kernel/clock.js';
import type { Balancer } from '../balancer.js';
import { FlowOwners } from '../flow-owners.js';
import { enumerator } from '../layouts.js';
import { withMemory } from '../leases.js';
import { firstTcpFlow, Flows, Records } from '../state-tables.js';
import { stagesOf } from './flows.js';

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

export function tableUse(balancer: Balancer): TableUse {
  const owners = new FlowOwners(balancer);
  const exists = (map: string): boolean => balancer.map(map).maxEntries > 1;
  const hasTcp = balancer.map('flows').maxEntries > firstTcpFlow(balancer.manifest.tableSize);
  const [quic, tcp] = [countFlows(balancer, owners, 'quic'), countFlows(balancer, owners, 'tcp')];
  const tables = [
    quic.flows,
    ...(exists('nat_ports') ? [quic.translations] : []),
    ...(['learned_cids', 'admissions'] as const)
      .filter(exists)
      .map((name) => countRecords(balancer, owners, name)),
    ...(hasTcp ? [tcp.flows] : []),
  ];
  return { tables: tables.map((table) => ({ ...table })), servers: quic.servers, tcpServers: tcp.servers };
}

function countFlows(
  balancer: Balancer,
  owners: FlowOwners,
  protocol: 'quic' | 'tcp',
): { flows: Tally; translations: Tally; servers: ReadonlyMap<number, ServerFlows> } {
  const { tableSize } = balancer.manifest;
  const tallies = {
    flows: new Tally(protocol === 'tcp' ? 'tcp_flows' : 'flows', tableSize),
    translations: new Tally('translations', tableSize),
    servers: new Map(
      balancer.services.flatMap(({ servers }) => servers.map(({ id }) => [id, { flows: 0, ports: 0 }])),
    ),
  };
  const [proven, stages, count] = [
    enumerator('grade', 'GRADE_PROVEN'),
    stagesOf(protocol),
    firstTcpFlow(tableSize),
  ];
  withMemory([balancer.map('flows')], (memory) => {
    const [flows, first, step] = [new Flows(memory), protocol === 'tcp' ? count : 0, stepFor(count)];
    for (let id = first; id < Math.min(first + count, flows.count); id += step) {
      const owner = owners.ofLiveFlow(flows, id, protocol);
      const server = owner && tallies.servers.get(owner.id);
      if (!server || stages[flows.state(id)] === 'ended') continue;
      server.flows += step;
      tallies.flows.add(step, flows.grade(id) === proven);
      if (!flows.hasPort(id)) continue;
      server.ports += step;
      tallies.translations.add(step, flows.grade(id) === proven);
    }
  });
  return tallies;
}

function countRecords(balancer: Balancer, owners: FlowOwners, name: 'learned_cids' | 'admissions'): Tally {
  const [proven, admitted] = [enumerator('grade', 'GRADE_PROVEN'), HANDSHAKE_SECONDS * ticksPerSecond()];
  return withMemory([balancer.map(name)], (memory) => {
    const records = new Records(memory);
    const tally = new Tally(name, name === 'admissions' ? records.count : balancer.manifest.tableSize);
    for (let id = 0, step = stepFor(records.count); id < records.count; id += step) {
      const timeout = name === 'admissions' ? admitted : owners.withId(records.serverId(id))?.idleTicks.quic;
      if (timeout && records.isLive(id, timeout)) tally.add(step, records.grade(id) === proven);
    }
    return tally;
  });
}
