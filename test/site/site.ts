// The site's network, its servers and its two balancers, of which the router uses one at a time.
//
//   wide ──(MTU 1500)── router ── lan ── { balancer-1, balancer-2, web-1, web-2 }
//   narrow ──(MTU 1280)──┘
import { chmodSync, readFileSync } from 'node:fs';
import { formatEndpoint } from '../../src/config/values/address.js';
import {
  cli,
  Network,
  projectRoot,
  type Host,
  type LinkOptions,
  type Outcome,
  type Process,
} from '../../testbed/netns.js';
import type { Random } from '../support/random.js';
import type { Trixie } from '../support/trixie.js';
import { Ledger, now } from './ledger.js';
import { Nginx } from './nginx.js';

export type Mode = 'nat' | 'l2';

export const SERVICE = { 4: '192.0.2.10', 6: '2001:db8:f::10' };
export const PORT = 443;

/** The last release has no TCP, and must fail for what it does to clients rather than for that. */
export const PROTOCOLS = process.env.QUICLB_TEST_RELEASE ? ['quic'] : ['quic', 'tcp'];

const ADDRESSES_PER_HOST = 48;
const SERVER_PORT = 8443;

/** Only the balancers' links need GRO, for XDP's sake. Elsewhere it costs each packet a trip through a queue. */
const PLAIN_LINK = { peerGro: false };

/** A place from which a client dials. */
export interface Origin {
  readonly host: Host;
  readonly family: 4 | 6;
  readonly address: string;
}

export interface Balancer {
  readonly host: Host;
  readonly addresses: Record<4 | 6, string>;
  /** Its `nat_source`, whenever the configuration has one. */
  readonly spareSources: string;
  agent?: Process;
}

/** The README's configuration, with TCP and an IPv6 address as well. For direct return the servers take its port. */
function firstConfiguration(mode: Mode) {
  const conf = JSON.parse(/^```json\n(.*?)^```/ms.exec(readFileSync(`${projectRoot}README.md`, 'utf8'))![1]);
  const [service] = conf.services;
  service.listen = [service.listen, formatEndpoint({ address: SERVICE[6], port: PORT })];
  service.protocols = PROTOCOLS.includes('tcp') ? PROTOCOLS : undefined;
  service.servers = service.servers.map((server) => (server.address ? server : { address: server }));
  if (mode === 'l2') {
    service.forward = mode;
    for (const server of service.servers) server.address = server.address.replace(/:\d+$/, '');
  }
  return conf;
}

export class Site {
  readonly net = new Network();
  readonly ledger = new Ledger();
  readonly router = this.net.router('router');
  readonly lan = this.net.bridge('lan');
  readonly origins: Origin[];
  readonly servers: Nginx[];
  /** The first is in use. */
  readonly balancers: Balancer[];
  /** The content of conf.json, for workloads and changes to edit. */
  readonly conf;
  /** The spans of time in which the servers in use, or their weights, may not have been the usual ones. */
  readonly unusualPools: { from: number; to: number }[] = [];

  constructor(
    readonly mode: Mode,
    readonly debian: Trixie,
  ) {
    this.conf = firstConfiguration(mode);
    this.lan.connect(this.router, ['192.0.2.1/24', '2001:db8::1/64'], PLAIN_LINK);
    this.origins = [...this.addClients('wide', 0, 1500), ...this.addClients('narrow', 1, 1280)];
    this.servers = [1, 2].map((number) => this.addServer(number));
    this.balancers = [1, 2].map((number) => {
      const addresses = { 4: `192.0.2.${1 + number}`, 6: `2001:db8::${1 + number}` };
      const spareSources = `203.0.113.${number}`;
      this.router.ip(`route add ${spareSources} via ${addresses[4]}`);
      return { host: this.addHost(`balancer-${number}`, addresses, {}), addresses, spareSources };
    });
  }

  /** One in five is behind the narrow link, and half use IPv6. */
  origin(random: Random): Origin {
    const half = this.origins.length / 2;
    return this.origins[random.int(0, half - 1) + (random.chance(0.2) ? half : 0)];
  }

  async start(): Promise<void> {
    await Promise.all(this.servers.map((server) => server.start()));
    await this.attach(this.balancers[0]);
    this.routeTo(this.balancers[0]);
  }

  async attach(balancer: Balancer): Promise<void> {
    balancer.agent = cli(balancer.host, 'attach', 'eth0', '-c', this.writeConf(balancer));
    await balancer.agent.line(/^attached/);
  }

  routeTo({ addresses }: Balancer): void {
    this.router.ip(...[4, 6].map((family) => `route replace ${SERVICE[family]} via ${addresses[family]}`));
  }

  /** Runs a command on the balancer that is in use. */
  run(...args: string[]): Promise<Outcome> {
    return cli(this.balancers[0].host, ...args).succeeded();
  }

  async reload(): Promise<void> {
    await this.run('reload', 'eth0', '-c', this.writeConf(this.balancers[0]));
  }

  /** Does something that changes which servers get new connections, and has undone it when it returns. */
  async withUnusualPool(action: () => Promise<void>): Promise<void> {
    const from = now();
    await action();
    this.unusualPools.push({ from, to: now() });
  }

  /** A host on the servers' link. */
  addHost(name: string, addresses: Record<4 | 6, string>, link: LinkOptions = PLAIN_LINK): Host {
    const host = this.net.host(name);
    this.lan.connect(host, [`${addresses[4]}/24`, `${addresses[6]}/64`], link);
    host.gateway('192.0.2.1', '2001:db8::1');
    return host;
  }

  /** A server that the configuration need not name. `start` starts those that are in `servers`. */
  addServer(number: number): Nginx {
    const address = `192.0.2.${20 + number}`;
    const host = this.addHost(`web-${number}`, { 4: address, 6: `2001:db8::${20 + number}` });
    const server = new Nginx(this.net, this.debian, host, address);
    const direct = Object.values(SERVICE).map((each) => ({ address: each, port: PORT }));
    if (this.mode === 'l2') {
      host.sysctl({ 'net.ipv4.conf.all.arp_ignore': 1, 'net.ipv4.conf.all.arp_announce': 2 });
      host.ip(...direct.map((each) => `address add ${each.address} dev lo`));
    }
    const endpoints = this.mode === 'l2' ? direct : [{ address, port: SERVER_PORT }];
    for (const endpoint of endpoints.map(formatEndpoint))
      server.listen.push(`${endpoint} quic reuseport rcvbuf=4m`, `${endpoint} backlog=4096`);
    return server;
  }

  private writeConf({ host, spareSources }: Balancer): string {
    const conf = { ...this.conf, nat_source: this.conf.nat_source && [spareSources] };
    const path = this.net.file(`${host.name}.json`, conf);
    chmodSync(path, 0o600);
    return path;
  }

  private addClients(name: string, subnet: number, mtu: number): Origin[] {
    const host = this.net.host(name);
    const address = (family: number, last: number) =>
      family === 4 ? `198.51.100.${128 * subnet + last}` : `2001:db8:c${subnet}::${last}`;
    const withPrefixes = (last: number) => [`${address(4, last)}/25`, `${address(6, last)}/64`];
    const lasts = Array.from({ length: ADDRESSES_PER_HOST }, (_, index) => 2 + index);
    this.net.link(
      { host, addresses: lasts.flatMap(withPrefixes) },
      { host: this.router, addresses: withPrefixes(1) },
      { ...PLAIN_LINK, mtu },
    );
    host.gateway(address(4, 1), address(6, 1));
    return lasts.flatMap((last) =>
      ([4, 6] as const).map((family) => ({ host, family, address: address(family, last) })),
    );
  }
}
