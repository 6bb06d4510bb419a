// The real data plane on a made-up host: loaded into the kernel, attached to nothing, and run frame by frame.
import { createHash } from 'node:crypto';
import assert from 'node:assert/strict';
import type { Balancer } from '../src/balancer/balancer.js';
import { NOTHING_TO_RESTORE } from '../src/balancer/install/host-settings.js';
import { prepare, type Prepared } from '../src/balancer/install/prepare.js';
import { switchBanks } from '../src/balancer/install/swap.js';
import { swapMigrating } from '../src/balancer/migrate/migration.js';
import { enumerator, layouts } from '../src/balancer/layouts.js';
import { firstTcpFlow, Flows, Records } from '../src/balancer/state-tables.js';
import { plan } from '../src/balancer/install/plan.js';
import { serviceCounts } from '../src/balancer/observe/counters.js';
import type { HostLink, HostTopology } from '../src/balancer/host/inspect.js';
import type { Path, PortPool } from '../src/compile/topology.js';
import { addressBytes, familyOf } from '../src/config/values/address.js';
import { parseConfig, type Config } from '../src/config/index.js';
import { possibleCpus } from '../src/kernel/bpf/map.js';
import { ticksPerSecond } from '../src/kernel/clock.js';
import { BALANCER_MAC, frame, mac, udpPacket, type Datagram, type Framing } from './frames.js';

export const OWN_ADDRESS = { 4: '192.0.2.1', 6: '2001:db8::1' };
export const VERDICTS = ['aborted', 'drop', 'pass', 'tx', 'redirect'] as const;

// A test run arrives on the loopback interface.
const TEST_RUN_IFINDEX = 1;

export interface MadeUpHost {
  links?: Partial<HostLink>[];
  /** Changes to the path to a server; null for none. */
  path?: (address: string) => Partial<Path> | null | undefined;
  natPorts?: PortPool;
  localAddresses?: string[];
  /** Far above the kernel's rate, it all but stops the clock, so that only `age` makes leases older. */
  ticksPerSecond?: number;
  weaklyOrdered?: boolean;
  /** Gives the tables' hashes the same key each time, so that a seeded run meets the same collisions. */
  seed?: string;
}

export type ReloadPoint = 'after the first copy' | 'just before the swap' | 'just after the swap';

export interface Result {
  verdict: (typeof VERDICTS)[number];
  /** The one outcome counter that moved. */
  outcome: string;
  frame: Buffer;
}

/** Each server has a MAC of its own, from the end of its address. */
export function macOf(address: string): Buffer {
  return Buffer.concat([Buffer.of(6, familyOf(address)), addressBytes(address).subarray(12)]);
}

/** `conf` is the content of a conf.json. The caller closes the result. */
export function loadOnMadeUpHost(conf: object, host: MadeUpHost = {}, previous?: Balancer): Balancer {
  return loadConfigOnMadeUpHost(parseConfig(JSON.stringify(conf)).config, host, previous);
}

export function loadConfigOnMadeUpHost(config: Config, host: MadeUpHost = {}, previous?: Balancer): Balancer {
  const { balancer, migration } = prepareOnMadeUpHost(config, host, previous);
  swapMigrating(migration, () => switchBanks(balancer, previous));
  migration?.close();
  return balancer;
}

/** The first half of a reload, after which `previous` is still in force. */
export function prepareOnMadeUpHost(config: Config, host: MadeUpHost = {}, previous?: Balancer): Prepared {
  const source = { path: 'conf.json', workingDirectory: '.' };
  const planned = plan(config, source, topologyOf(config, host), NOTHING_TO_RESTORE, previous);
  const secret = host.seed && !previous && { secret: createHash('sha256').update(host.seed).digest('hex') };
  return prepare({ ...planned, manifest: { ...planned.manifest, ...secret } }, previous);
}

function topologyOf(config: Config, host: MadeUpHost): HostTopology {
  const { links = [{}], path, natPorts, localAddresses = [] } = host;
  const paths = new Map<string, Path>();
  for (const { address } of config.services.flatMap(({ servers }) => servers)) {
    const changes = path?.(address);
    const usual = {
      linkSlot: 0,
      vlan: 0,
      mac: macOf(address),
      source: OWN_ADDRESS[familyOf(address)],
      mtu: 1500,
    };
    if (changes !== null) paths.set(address, { ...usual, ...changes });
  }
  return {
    links: links.map((link, slot) => ({
      slot,
      ifindex: 1000 + slot,
      name: `eth${slot}`,
      mac: slot === 0 ? BALANCER_MAC : mac(1 + slot),
      mtu: 1500,
      native: true,
      loopback: false,
      implicit: false,
      relays: false,
      unfinishedChecksums: false,
      upperMacs: [],
      vlans: [],
      ...link,
    })),
    paths,
    localAddresses,
    natPorts: natPorts ?? { first: 1024, count: 36280, gapFirst: 32768, gapLength: 28232 },
    ticksPerSecond: host.ticksPerSecond ?? ticksPerSecond(),
    weaklyOrdered: host.weaklyOrdered ?? process.arch !== 'x64',
  };
}

export class KernelBalancer {
  balancer: Balancer;
  private totals: number[];
  private readonly outcomes = [...layouts().enum('outcome').keys()].map((name) => name.toLowerCase());

  constructor(
    conf: object,
    private host: MadeUpHost = {},
  ) {
    this.balancer = loadOnMadeUpHost({ table_size: 65536, ...conf }, host);
    this.totals = this.outcomeTotals();
  }

  reload(conf: object, host = this.host): void {
    const previous = this.balancer;
    this.balancer = loadOnMadeUpHost({ table_size: 65536, ...conf }, (this.host = host), previous);
    previous.close();
    this.totals = this.outcomeTotals();
  }

  /** A reload that copies the tables, with `pause` called at each point where packets find them in another state. */
  reloadWithPauses(conf: object, pause: (point: ReloadPoint) => void): void {
    const previous = this.balancer;
    const { config } = parseConfig(JSON.stringify({ table_size: 65536, ...conf }));
    const { balancer, migration } = prepareOnMadeUpHost(config, this.host, previous);
    assert.ok(migration, 'the reload copies no table');
    pause('after the first copy');
    migration.completeAround(() => {
      pause('just before the swap');
      switchBanks(balancer, previous);
      this.balancer = balancer;
      pause('just after the swap');
    });
    migration.close();
    previous.close();
    this.totals = this.outcomeTotals();
  }

  /** Fails unless the frame is counted under exactly one outcome. */
  run(input: Buffer, link = 0): Result {
    const { verdict, frame } = this.balancer.links[link].program.testRun(input);
    const before = this.totals;
    this.totals = this.outcomeTotals();
    const moved: string[] = [];
    this.outcomes.forEach((name, index) => {
      for (let count = before[index]; count < this.totals[index]; count++) moved.push(name);
    });
    assert.equal(moved.length, 1, `outcomes counted: ${moved}`);
    return { verdict: VERDICTS[verdict], outcome: moved[0], frame };
  }

  send(datagram: Datagram, framing?: Framing, link = 0): Result {
    return this.run(frame(udpPacket(datagram), framing), link);
  }

  /** As if the agent had written it to the link's tap. */
  inject(datagram: Datagram, framing?: Framing): Result {
    return this.injectFrame(frame(udpPacket(datagram), framing));
  }

  injectFrame(input: Buffer): Result {
    this.balancer.runtime.set('taps[0]', TEST_RUN_IFINDEX);
    try {
      return this.run(input);
    } finally {
      this.balancer.runtime.set('taps[0]', 0);
    }
  }

  /** The address of the server whose MAC a result goes to. */
  serverOf({ frame, outcome }: Result): string | undefined {
    assert.match(outcome, /^forward_/);
    const servers = this.balancer.config.services.flatMap((service) => service.servers);
    return servers.find(({ address }) => macOf(address).equals(frame.subarray(0, 6)))?.address;
  }

  events(service = 0): Record<string, number> {
    return serviceCounts(this.balancer, this.balancer.services[service].slot).events;
  }

  /** Makes every lease of these tables older, as waiting would. */
  age(seconds: number, tables = ['flows', 'learned_cids', 'handshakes', 'admissions']): void {
    const ticks = Math.round(seconds * (this.host.ticksPerSecond ?? ticksPerSecond()));
    for (const name of tables) {
      const leases = new (name === 'flows' ? Flows : Records)(this.balancer.map(name).mmap());
      for (let id = 0; id < leases.count; id++) if (leases.used(id)) leases.age(id, ticks);
    }
    this.leaveFastPath();
  }

  /** Sends each flow's next packet from its client down the slow path, as a new epoch would. */
  leaveFastPath(): void {
    const flows = new Flows(this.balancer.map('flows').mmap());
    const firstTcp = firstTcpFlow(this.balancer.manifest.tableSize);
    const [decisionAt, checkedAt] = ['quic.decision', 'tcp.checked'].map((field) =>
      layouts().struct('flow').offsetOf(field),
    );
    const established = enumerator('quic_state', 'QUIC_ESTABLISHED');
    for (let id = 0; id < flows.count; id++) {
      if (!flows.used(id)) continue;
      if (id >= firstTcp) flows.entry(id).writeUInt16LE(0, checkedAt);
      else if (flows.state(id) === established) flows.entry(id).writeUInt32LE(0, decisionAt);
    }
    this.balancer.map('recent_flows').mmap().fill(0);
  }

  close(): void {
    this.balancer.close();
  }

  private outcomeTotals(): number[] {
    const totals = Array(this.outcomes.length).fill(0);
    for (const map of ['service_counts', 'tcp_by_service'].map((name) => this.balancer.map(name))) {
      for (const slot of [0, ...this.balancer.services.map((service) => service.slot)]) {
        const values = map.lookup(slot);
        for (let cpu = 0; values && cpu < possibleCpus(); cpu++) {
          totals.forEach(
            (_, index) => (totals[index] += values.readUInt32LE(cpu * map.valueSize + 8 * index)),
          );
        }
      }
    }
    return totals;
  }
}
