// A joined server's two programs on a made-up host: loaded into the kernel, attached to nothing, and run frame by frame.
import { parseConfig } from '../src/config/index.js';
import type { BpfMap } from '../src/kernel/bpf/map.js';
import type { Link } from '../src/kernel/netlink/links.js';
import { openMaps } from '../src/loader/objects.js';
import { loadJoin, type Programs } from '../src/server/join/load.js';
import { planJoin } from '../src/server/join/plan.js';
import { readOutcomes } from '../src/server/record.js';
import { FAMILIES, type Pair } from './addresses.js';
import { frame, mac } from './frames.js';

export interface Result {
  /** The counter that moved. Absent for the host's own traffic. */
  outcome?: string;
  frame: Buffer;
}

export class KernelServer {
  readonly programs: Programs;
  private readonly maps: Map<string, BpfMap>;

  /** It is the service's first server that has one of these addresses. */
  constructor(settings: object, addresses: Pair, tableSize = 65536) {
    const { config } = parseConfig(JSON.stringify({ table_size: tableSize, services: [settings] }));
    const [only] = config.services;
    const link = { index: 1, name: 'eth0', mac: mac(0x21), mtu: 1500, ethernet: true } as Link;
    const own = FAMILIES.map((family) => ({
      ifindex: 1,
      address: addresses[family],
      scope: 'global' as const,
      prefixLength: 24,
      tentative: false,
    }));
    const host = { links: [link], addresses: own, defaultRoutes: [] };
    const server = only.servers.find(({ address }) => Object.values(addresses).includes(address))!;
    const { plan } = planJoin([{ service: only, server }], config.tableSize, host);
    this.programs = loadJoin(plan, new Map([[only.name, only.tunnel.keys ?? []]]), link);
    this.maps = openMaps(this.programs.ingress);
  }

  /** To a test run, a frame is for this host only if its MAC is loopback's. */
  receive = (input: Buffer): Result => this.run('ingress', Buffer.from(input).fill(0, 0, 6));
  send = (packet: Buffer): Result => this.run('egress', frame(packet));

  /** The same as `receive`, without reading the counters. Returns whether the stack would get an unwrapped packet. */
  delivers(input: Buffer): boolean {
    const { verdict, frame } = this.programs.ingress.testRun(Buffer.from(input).fill(0, 0, 6));
    return verdict === 0xffffffff && frame.length < input.length;
  }

  private run(hook: keyof Programs, input: Buffer): Result {
    const before = readOutcomes('join', this.maps);
    const result = this.programs[hook].testRun(input);
    const after = readOutcomes('join', this.maps);
    return { outcome: Object.keys(after).find((name) => after[name] !== before[name]), frame: result.frame };
  }

  close(): void {
    for (const each of [...Object.values(this.programs), ...this.maps.values()]) each.close();
  }
}
