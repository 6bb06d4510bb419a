// The one builder of test topologies. Every lab starts as this, and grows by its `add` methods:
//
//   client ── router ── lan ── { lb-1, ..., web-1, ... }
//
// filters.ts adds loss and source checks, forwarding.ts what each mode needs on a server, and stock-servers.ts real
// servers. A test whose subject is the wiring, such as a bond, uses netns.ts instead. What only one suite needs is a plain
// function that takes a Lab. Loss needs Linux 5.16, and ECMP needs 5.14.
import { renameSync } from 'node:fs';
import { join } from 'node:path';
import type { BalancerStatus } from '../src/balancer/observe/status.js';
import type { ForwardMode } from '../src/config/model.js';
import {
  balancerAddress,
  FAMILIES,
  familyOf,
  onLan,
  onSubnet,
  serverAddress,
  SUBNET_SIZE,
  SUBNETS,
  VIP,
  type Family,
  type Pair,
} from './addresses.js';
import { checkSources, lose } from './filters.js';
import { setUpServer } from './forwarding.js';
import {
  cli,
  Network,
  type Bridge,
  type Host,
  type Interface,
  type LinkOptions,
  type Outcome,
  type Process,
} from './netns.js';

/** What `needs` must find before a test attaches a balancer in a lab. Loss and the source check add `nft`. */
export const LAB_TOOLS = ['root', 'ip', 'ethtool', '/dev/net/tun'];

const MIN_IPV6_MTU = 1280;

/** A host with its place in a lab. */
export interface Member extends Host {
  /** The first of `addresses`. */
  readonly address: Pair;
  readonly addresses: readonly Pair[];
  /** Its eth0. */
  readonly link: Interface;
  /** Where its default route leads. The lab's own router has none. */
  readonly upstream?: { readonly host: Member; readonly address: Pair };
  readonly families: readonly Family[];
  readonly forwards: boolean;
}

/** Where a host is, and what its link is like. Under an `mtu` of 1,280, the host has no IPv6. */
export interface Place extends LinkOptions {
  /** Gives it a link and a subnet of its own to this host. */
  behind?: Member;
  /** Puts it on the LAN, with this number as the last part of its addresses. */
  onLan?: number;
  /** How many addresses it has in each family, on a subnet of its own. Default 1. */
  addresses?: number;
  /** The share of packets that its link loses in each direction, such as 0.01. */
  loss?: number;
}

export interface LabOptions {
  /** Default 1. The router uses the first, until `routeTo` says otherwise. */
  balancers?: number;
  /** Default 2. */
  servers?: number;
  /** The mode for which the servers' hosts are set up. Default `nat`, which asks nothing and works beside any. */
  forward?: ForwardMode;
  /** The addresses that the router sends to the balancers. Default: `VIP`. */
  services?: readonly string[];
  /** Default: both. */
  families?: readonly Family[];
  /** As in a cloud, a server may send only from its own addresses, and a balancer from `services` too. */
  sourceCheck?: boolean;
  /** For each kind of host. `router` is the router's link to the LAN. */
  links?: Partial<Record<'client' | 'router' | 'balancer' | 'server', Place>>;
  /** Plugs a host into the LAN, in the place of a veth and the switch. For the VM's cards, which have no peer. */
  plug?: (host: Host, addresses: string[]) => Omit<Interface, 'peer'>;
}

export class Lab {
  readonly net = new Network();
  readonly configFile = join(this.net.folder, 'conf.json');
  readonly services: readonly string[];
  /** Its eth0 is on the LAN, and its eth1 leads to `client`. */
  readonly router: Member;
  readonly client: Member;
  readonly balancers: Member[] = [];
  readonly servers: Member[] = [];
  /** The agent that `attach` started last. */
  agent?: Process;
  private readonly families: readonly Family[];
  private lan?: Bridge;
  private nextSubnet = 0;

  constructor(private readonly options: LabOptions = {}) {
    const { balancers = 1, servers = 2, families = FAMILIES, services = Object.values(VIP), links } = options;
    this.families = families;
    this.services = services.filter((address) => families.includes(familyOf(address)));
    this.router = this.addHost('router', true, onLan(1), links?.router);
    this.client = this.addClient('client');
    for (let n = 0; n < balancers; n++) this.addBalancer();
    for (let n = 0; n < servers; n++) this.addServer();
    if (balancers > 0) this.routeTo(this.balancer);
  }

  /** The first balancer, on which commands run. */
  get balancer(): Member {
    return this.balancers[0];
  }

  /** By default it is behind the lab's router. */
  addClient(name: string, place?: Place): Member {
    return this.addHost(name, false, this.router, { ...this.options.links?.client, ...place });
  }

  /** By default it is behind the lab's router. With an `mtu`, the hosts behind it cannot see their narrow path. */
  addRouter(name: string, place?: Place): Member {
    return this.addHost(name, true, this.router, place);
  }

  /** By default it is on the LAN. */
  addBalancer(place?: Place): Member {
    const index = this.balancers.length;
    const link = { ...this.options.links?.balancer, ...place };
    const balancer = this.addHost(`lb-${index + 1}`, false, balancerAddress(index), link);
    if (this.options.sourceCheck) checkSources(balancer.link, [...addressesOf(balancer), ...this.services]);
    this.balancers.push(balancer);
    return balancer;
  }

  /** By default it is on the LAN. */
  addServer(place?: Place): Member {
    const { links, forward = 'nat', sourceCheck } = this.options;
    const index = this.servers.length;
    const server = this.addHost(`web-${index + 1}`, false, serverAddress(index), {
      ...links?.server,
      ...place,
    });
    setUpServer(server, forward, this.services, this.balancers.slice(0, 1).flatMap(addressesOf));
    if (sourceCheck) checkSources(server.link, addressesOf(server));
    this.servers.push(server);
    return server;
  }

  /** Moves the router's routes for `services`: to one host, to several by ECMP, or with none, away. */
  routeTo(...hosts: Member[]): void {
    // Policy 3 hashes the 5-tuple, as a real router does. Policy 1 would reuse the hash of the sender's socket.
    for (const family of hosts.length > 1 ? this.families : []) {
      this.router.sysctl({
        [`net.ipv${family}.fib_multipath_hash_fields`]: 0x37,
        [`net.ipv${family}.fib_multipath_hash_policy`]: 3,
      });
    }
    const route = (service: string): string => {
      const hops = hosts.map((host) => `nexthop via ${this.nextHopTo(host)[familyOf(service)]}`);
      return hosts.length > 0 ? `route replace ${service} ${hops.join(' ')}` : `route delete ${service}`;
    };
    this.router.ip(...this.services.map(route));
  }

  /** Replaces `configFile` in one step, readable by its owner alone, and returns its path. */
  configure(conf: object | string): string {
    renameSync(this.net.secretFile('conf.json.new', conf), this.configFile);
    return this.configFile;
  }

  /** Starts `quiclb-xdp` on the first balancer. */
  start(...args: string[]): Process {
    return cli(this.balancer, ...args);
  }

  /** Runs `quiclb-xdp` on the first balancer, and rejects unless it succeeds. */
  run(...args: string[]): Promise<Outcome> {
    return this.start(...args).succeeded();
  }

  /** What `status --json` says of a balancer. */
  async status(balancer = this.balancer): Promise<BalancerStatus> {
    return JSON.parse((await cli(balancer, 'status', 'eth0', '--json').succeeded()).stdout).balancers[0];
  }

  /** Attaches `configFile` with an agent, which takes over from any other. */
  async attach(options: string[] = [], balancer = this.balancer): Promise<Process> {
    const agent = (this.agent = cli(balancer, 'attach', 'eth0', '-c', this.configFile, ...options));
    await agent.line(/^attached/);
    return agent;
  }

  /** Attaches `configFile`, and leaves no agent. */
  attachOnce(options: string[] = [], balancer = this.balancer): Promise<Outcome> {
    return cli(balancer, 'attach', 'eth0', '--oneshot', '-c', this.configFile, ...options).succeeded();
  }

  /** Makes servers unwrap what the balancers send by `ipip` and `gue` for `configFile`. */
  async decap(servers = this.servers): Promise<void> {
    const args = ['decap', 'eth0', '-c', this.configFile, '--from', ...this.balancers.flatMap(addressesOf)];
    await Promise.all(servers.map((server) => cli(server, ...args).succeeded()));
  }

  /** Runs `quiclb-xdp join` on servers, for `configFile`. */
  async join(servers = this.servers): Promise<void> {
    await Promise.all(servers.map((server) => cli(server, 'join', '-c', this.configFile).succeeded()));
  }

  /** Makes a host. Unless its place says otherwise, it is `usually` behind a member, or at an address of the LAN. */
  private addHost(name: string, forwards: boolean, usually: Member | Pair, place: Place = {}): Member {
    const host = forwards ? this.net.router(name) : this.net.host(name);
    const where = place.behind ?? (place.onLan ? onLan(place.onLan) : usually);
    const families = ('link' in where ? where.families : this.families).filter(
      (family) => family === 4 || (place.mtu ?? MIN_IPV6_MTU) >= MIN_IPV6_MTU,
    );
    if (!families.includes(6)) host.sysctl({ 'net.ipv6.conf.default.disable_ipv6': 1 });
    const wiring =
      'link' in where
        ? this.linkBehind(where, host, families, place)
        : this.linkToLan(where, host, families, place);
    const member = Object.assign(host, wiring, { address: wiring.addresses[0], families, forwards });
    const { upstream } = wiring;
    if (upstream) member.gateway(...families.map((family) => upstream.address[family]));
    if (place.loss) lose(member.link, place.loss);
    return member;
  }

  private linkToLan(address: Pair, host: Host, families: readonly Family[], place: Place): Wiring {
    const prefixed = withLengths([address], families, 24);
    const link =
      (this.options.plug?.(host, prefixed) as Interface | undefined) ??
      (this.lan ??= this.net.bridge('lan')).connect(host, prefixed, place);
    // The router is the first to be plugged in.
    const upstream = this.router && { host: this.router, address: this.router.address };
    return { addresses: [address], link, upstream };
  }

  private linkBehind(upstream: Member, host: Host, families: readonly Family[], place: Place): Wiring {
    const count = place.addresses ?? 1;
    // Three addresses go to the upstream end, the subnet itself and its broadcast.
    const size = Math.max(SUBNET_SIZE, 2 ** Math.ceil(Math.log2(count + 3)));
    const [span, length] = [size / SUBNET_SIZE, 32 - Math.log2(size)];
    const subnet = span * Math.ceil(this.nextSubnet / span);
    this.nextSubnet = subnet + span;
    if (this.nextSubnet > SUBNETS) throw new Error(`The lab has no subnet left for ${host.name}.`);

    const gateway = onSubnet(subnet, 1);
    const addresses = Array.from({ length: count }, (_, n) => onSubnet(subnet, 2 + n));
    const [link] = this.net.link(
      { host, addresses: withLengths(addresses, families, length) },
      { host: upstream, addresses: withLengths([gateway], families, length) },
      place,
    );
    const prefixes = withLengths([onSubnet(subnet, 0)], families, length);
    for (let hop = upstream; hop.forwards && hop.upstream; hop = hop.upstream.host) {
      const via = hop.address;
      hop.upstream.host.ip(...prefixes.map((prefix) => `route add ${prefix} via ${via[familyOf(prefix)]}`));
    }
    return { addresses, link, upstream: { host: upstream, address: gateway } };
  }

  private nextHopTo(host: Member): Pair {
    if (host.upstream?.host !== this.router) throw new Error(`${host.name} is not next to the lab's router.`);
    return host.address;
  }
}

type Wiring = Pick<Member, 'addresses' | 'link' | 'upstream'>;

/** All of a host's addresses, in the families that it has. */
export function addressesOf({ addresses, families }: Member): string[] {
  return addresses.flatMap((pair) => families.map((family) => pair[family]));
}

function withLengths(pairs: Pair[], families: readonly Family[], ipv4Length: number): string[] {
  return pairs.flatMap((pair) =>
    families.map((family) => `${pair[family]}/${family === 4 ? ipv4Length : 64}`),
  );
}
