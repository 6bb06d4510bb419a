// Stock nginx behind the balancer, with a service for each mode and pair of families:
//
//                    client ─┐
//   distant ── modem ── edge ┴─ lan ── { lb-1, lb-2, web-1, web-2 }
//                    ^ the narrow link
import { formatEndpoint } from '../../src/config/values/address.js';
import { cli, Network, type Host, type Interface, type LinkOptions } from '../../testbed/netns.js';
import { createSite, type Site } from '../../testbed/peers.js';
import type { Nginx, Trixie } from '../../testbed/trixie.js';
import { plugCard } from '../support/cards.js';

export type Family = 4 | 6;

export interface Path {
  readonly name: string;
  readonly forward: string;
  readonly family: Family;
  readonly serverFamily: Family;
  readonly address: string;
}

const FAMILIES = [4, 6] as const;

export const PATHS: readonly Path[] = ['nat', 'dnat', 'l2', 'ipip', 'gue']
  .flatMap((forward) =>
    FAMILIES.flatMap((family) => FAMILIES.map((serverFamily) => ({ forward, family, serverFamily }))),
  )
  .filter(({ forward, family, serverFamily }) => family === serverFamily || !['dnat', 'l2'].includes(forward))
  .map((path, index) => ({
    ...path,
    name: `${path.forward}-${path.family}-${path.serverFamily}`,
    address: path.family === 4 ? `203.0.113.${index + 1}` : `2001:db8:f::${index + 1}`,
  }));

export const pathsNamed = (pattern: RegExp): Path[] => PATHS.filter(({ name }) => pattern.test(name));

export const onLan = (host: number, family: Family): string =>
  family === 4 ? `192.0.2.${host}` : `2001:db8::${host}`;

/** The last part of each host's addresses. A server has a second pair, whose replies go by way of lb-1. */
export const [EDGE, BALANCERS, SERVERS, DNAT_SERVERS] = [1, [11, 12], [21, 22], [31, 32]] as const;

export interface LabOptions {
  /** Of one transfer. */
  readonly octets: number;
  readonly paths?: readonly Path[];
  /** The links from the clients and the servers to lb-1 keep a veth's offloads. */
  readonly offloads?: boolean;
  /** The VM's cards take the place of the LAN's veths, which leaves none for lb-2. */
  readonly cards?: boolean;
}

export class TcpLab {
  readonly net = new Network();
  readonly edge = this.net.router('edge');
  readonly client = this.net.host('client');
  readonly balancers: Host[];
  readonly servers = SERVERS.map((_, n) => this.net.host(`web-${n + 1}`));
  /** The interface of each host on the LAN. A card has no peer. */
  readonly links = new Map<Host, Partial<Interface>>();
  readonly site: Site;
  readonly paths: readonly Path[];
  nginxes: Nginx[] = [];

  constructor(
    readonly debian: Trixie,
    { octets, paths = PATHS, offloads = false, cards = false }: LabOptions,
  ) {
    const { net, edge, client, servers } = this;
    this.paths = paths;
    this.site = createSite(net, octets);
    this.balancers = BALANCERS.slice(0, cards ? 1 : 2).map((_, n) => net.host(`lb-${n + 1}`));

    const options = { softwareChecksums: !offloads };
    const lan = cards ? undefined : net.bridge('lan');
    const plug = (host: Host, ...numbers: number[]): void => {
      const addresses = numbers.flatMap((n) => [`${onLan(n, 4)}/24`, `${onLan(n, 6)}/64`]);
      this.links.set(host, lan?.connect(host, addresses, options) ?? plugCard(host, addresses));
      if (host !== edge) host.gateway(onLan(EDGE, 4), onLan(EDGE, 6));
    };
    plug(edge, EDGE);
    this.balancers.forEach((host, n) => plug(host, BALANCERS[n]));
    servers.forEach((host, n) => {
      plug(host, SERVERS[n], DNAT_SERVERS[n]);
      host.sysctl({ 'net.ipv4.conf.all.arp_ignore': 1, 'net.ipv4.conf.all.arp_announce': 2 });
      host.ip(...paths.map(({ address }) => `address add ${address} dev lo`));
      for (const family of FAMILIES) {
        host.ip(`route add default via ${onLan(BALANCERS[0], family)} table 100`);
        host.exec('ip', `-${family}`, 'rule', 'add', 'from', onLan(DNAT_SERVERS[n], family), 'table', '100');
      }
    });
    this.join(edge, client, 0, options);
    this.routeTo(0);

    // The last link to each host segments and finishes checksums, as a real card would.
    if (offloads) {
      edge.exec('ethtool', '-K', 'down0', 'tx', 'off');
      for (const { peer } of servers.map((host) => this.links.get(host)!))
        peer!.host.exec('ethtool', '-K', peer!.name, 'tx', 'off');
    }
  }

  /** Starts nginx and `decap` on the servers. */
  async startServers(): Promise<void> {
    const from = ['--from', '192.0.2.8/29', '2001:db8::10/126'];
    const unwraps = this.paths.some(({ forward }) => forward === 'ipip' || forward === 'gue');
    const conf = this.configure();
    this.nginxes = await Promise.all(
      this.servers.map(async (host) => {
        const decap = unwraps && cli(host, 'decap', 'eth0', '-c', conf, ...from).succeeded();
        return (await Promise.all([this.startNginx(host), decap]))[0];
      }),
    );
  }

  /** It serves the site on `port` by both protocols and on `plainPort` without TLS, and stores what is PUT. */
  startNginx(host: Host, port = 443, plainPort = 80): Promise<Nginx> {
    const server = `
      listen [::]:${port} quic reuseport;
      listen ${port} ssl; listen [::]:${port} ssl;
      listen ${plainPort} backlog=4096; listen [::]:${plainPort} backlog=4096;
      add_header Alt-Svc 'h3=":443"';
      dav_methods PUT;
      client_max_body_size 0;
      # A paused transfer waits for the slowest, which under emulation takes minutes.
      send_timeout 1h; client_body_timeout 1h;
      client_body_temp_path "${this.net.folder}/bodies-${host.name}";
      location /slowly/ { alias "${this.site.root}/"; limit_rate 300k; }
      location = /who { access_log off; return 200 "${host.name} $server_protocol"; }`;
    return this.debian.startNginx(host, this.site, { address: '0.0.0.0', port, server });
  }

  /** Writes conf.json, and returns its path. Nearly all new connections go to the server `favourite`. */
  configure(favourite?: number, conf: object = {}): string {
    const services = this.paths.map(({ name, forward, serverFamily, address }) => ({
      name,
      listen: [443, 80].map((port) => formatEndpoint({ address, port })),
      protocols: ['quic', 'tcp'],
      forward,
      servers: (forward === 'dnat' ? DNAT_SERVERS : SERVERS).map((host, n) => ({
        name: `web-${n + 1}`,
        address: onLan(host, serverFamily),
        weight: n === favourite ? 1000 : 1,
      })),
    }));
    return this.net.file('conf.json', { table_size: 65536, services, ...conf });
  }

  /** Attaches conf.json as it stands, or takes over. Returns the warnings. */
  async attach(mode: string, balancer = this.balancers[0]): Promise<string> {
    const args = ['eth0', '--oneshot', '--mode', mode, '-c', `${this.net.folder}/conf.json`];
    return (await cli(balancer, 'attach', ...args).succeeded()).stderr;
  }

  async favour(server: number): Promise<void> {
    this.configure(server);
    await cli(this.balancers[0], 'reload', 'eth0').succeeded();
  }

  /** From now on, the clients' packets go to this balancer. */
  routeTo(balancer: number): void {
    this.edge.ip(
      `route replace 203.0.113.0/24 via ${onLan(BALANCERS[balancer], 4)}`,
      `route replace 2001:db8:f::/64 via ${onLan(BALANCERS[balancer], 6)}`,
    );
  }

  /** A client whose own link is wide, so that its MSS says nothing of the narrow one. `n` is from 1 to 3. */
  distantClient(n: number, mtu: number): Host {
    const [modem, distant] = [this.net.router(`modem-${n}`), this.net.host(`distant-${n}`)];
    const families = FAMILIES.filter((family) => family === 4 || mtu >= 1280);
    this.join(this.edge, modem, 2 * n, { mtu }, families);
    this.join(modem, distant, 2 * n + 1, {}, families);
    const far = { 4: `198.51.100.${32 * (2 * n + 1)}/27`, 6: `2001:db8:c:${2 * n + 1}::/64` };
    this.edge.ip(...families.map((family) => `route add ${far[family]} via ${access(2 * n, 2, family)}`));
    return distant;
  }

  private join(
    router: Host,
    host: Host,
    subnet: number,
    options: LinkOptions,
    families: readonly Family[] = FAMILIES,
  ): void {
    const addresses = (n: number): string[] =>
      families.map((family) => `${access(subnet, n, family)}/${family === 4 ? 27 : 64}`);
    this.net.link(
      { host: router, name: `down${subnet}`, addresses: addresses(1) },
      { host, addresses: addresses(2) },
      options,
    );
    host.gateway(...families.map((family) => access(subnet, 1, family)));
    // Small buffers keep a paused transfer from finishing inside the kernel.
    host.sysctl({ 'net.ipv4.tcp_rmem': '4096 65536 131072' });
  }
}

/** An address on one of the clients' eight subnets. */
export function access(subnet: number, host: number, family: Family): string {
  return family === 4 ? `198.51.100.${32 * subnet + host}` : `2001:db8:c:${subnet}::${host}`;
}

/** The path MTU that ICMP has taught the host for an address, if any. */
export function learnedMtu(host: Host, address: string): number | undefined {
  return JSON.parse(host.exec('ip', '-json', 'route', 'get', address))[0].metrics?.[0].mtu;
}
