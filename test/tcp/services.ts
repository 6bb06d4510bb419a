// Stock nginx behind the balancer, with a service for each mode and pair of families.
import { endpoint, FAMILIES, onLan, type Family, type Pair } from '../../testbed/addresses.js';
import { replyThrough } from '../../testbed/forwarding.js';
import { Lab, type Member } from '../../testbed/lab.js';
import type { Host } from '../../testbed/netns.js';
import { createSite, type Site } from '../../testbed/peers.js';
import type { Nginx, Trixie } from '../../testbed/trixie.js';
import { plugCard } from '../support/cards.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';

export interface Path {
  readonly name: string;
  readonly forward: string;
  readonly family: Family;
  readonly serverFamily: Family;
  readonly address: string;
}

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

/** A server has a second address, whose replies go by way of lb-1. */
const dnatAddress = (index: number): Pair => onLan(31 + index);

export interface Conditions {
  /** Of one transfer. */
  readonly octets?: number;
  readonly paths?: readonly Path[];
  /** The links from the clients and the servers to lb-1 keep a veth's offloads. */
  readonly offloads?: boolean;
  /** The VM's cards take the place of the LAN's veths, which leaves none for lb-2. */
  readonly cards?: boolean;
}

/** The size of each transfer. */
export const OCTETS = 1e6 * Number(process.env.QUICLB_TEST_MEGABYTES || 1.5);

export interface Setup {
  readonly lab: Lab;
  readonly debian: Trixie;
  readonly site: Site;
  readonly paths: readonly Path[];
}

/** Starts nginx and `decap` on the servers. web-1 is the favourite of conf.json, which is not yet attached. */
export async function startSetup(context: Mocha.Context, conditions: Conditions = {}): Promise<Setup> {
  const { octets = OCTETS, paths = PATHS, offloads = false, cards = false } = conditions;
  needs(context, 'curl', 'cmp');
  const debian = await trixie(context);
  const link = { softwareChecksums: !offloads };
  const lab = new Lab({
    balancers: cards ? 1 : 2,
    forward: 'l2',
    services: paths.map(({ address }) => address),
    links: { client: link, router: link, balancer: link, server: link },
    plug: cards ? plugCard : undefined,
  });
  limitBuffers(lab.client);
  lab.servers.forEach((server, n) => {
    const { 4: ipv4, 6: ipv6 } = dnatAddress(n);
    server.ip(`address add ${ipv4}/24 dev eth0`, `address add ${ipv6}/64 dev eth0 nodad`);
    replyThrough(server, lab.balancer.address, { 4: `from ${ipv4}`, 6: `from ${ipv6}` });
  });
  // The last link to each host segments and finishes checksums, as a real card would.
  for (const { link } of offloads ? [lab.client, ...lab.servers] : [])
    link.peer.host.exec('ethtool', '-K', link.peer.name, 'tx', 'off');

  const setup = { lab, debian, site: createSite(lab.net, octets), paths };
  configure(setup, 0);
  const unwraps = paths.some(({ forward }) => forward === 'ipip' || forward === 'gue');
  await Promise.all([...lab.servers.map((host) => startNginx(setup, host)), unwraps && lab.decap()]);
  return setup;
}

/** It serves the site on `port` by both protocols and on `plainPort` without TLS, and stores what is PUT. */
export function startNginx({ debian, site }: Setup, host: Host, port = 443, plainPort = 80): Promise<Nginx> {
  const server = `
    listen [::]:${port} quic reuseport;
    listen ${port} ssl; listen [::]:${port} ssl;
    listen ${plainPort} backlog=4096; listen [::]:${plainPort} backlog=4096;
    add_header Alt-Svc 'h3=":443"';
    dav_methods PUT;
    client_max_body_size 0;
    # A paused transfer waits for the slowest, which under emulation takes minutes.
    send_timeout 1h; client_body_timeout 1h;
    client_body_temp_path "${site.net.folder}/bodies-${host.name}";
    location /slowly/ { alias "${site.root}/"; limit_rate 300k; }
    location = /who { access_log off; return 200 "${host.name} $server_protocol"; }`;
  return debian.startNginx(host, site, { address: '0.0.0.0', port, server });
}

/** Writes conf.json. Nearly all new connections go to the server `favourite`. */
export function configure({ lab, paths }: Setup, favourite?: number, conf: object = {}): void {
  const services = paths.map(({ name, forward, serverFamily, address }) => ({
    name,
    listen: [443, 80].map((port) => endpoint(address, port)),
    protocols: ['quic', 'tcp'],
    forward,
    servers: lab.servers.map((server, n) => ({
      name: server.name,
      address: (forward === 'dnat' ? dnatAddress(n) : server.address)[serverFamily],
      weight: n === favourite ? 1000 : 1,
    })),
  }));
  lab.configure({ table_size: 65536, services, ...conf });
}

/** Attaches conf.json as it stands, or takes over. Returns the warnings. */
export async function attachIn(lab: Lab, mode: string, balancer?: Member): Promise<string> {
  return (await lab.attachOnce(['--mode', mode], balancer)).stderr;
}

/** Small buffers keep a paused transfer from finishing inside the kernel. */
function limitBuffers(client: Member): Member {
  client.sysctl({ 'net.ipv4.tcp_rmem': '4096 65536 131072' });
  return client;
}

/** A client whose own link is wide, so that its MSS says nothing of the narrow one. */
export function distantClient(lab: Lab, mtu: number): Member {
  return limitBuffers(lab.addClient(`distant-${mtu}`, { behind: lab.addRouter(`modem-${mtu}`, { mtu }) }));
}

/** The path MTU that ICMP has taught the host for an address, if any. */
export function learnedMtu(host: Host, address: string): number | undefined {
  return JSON.parse(host.exec('ip', '-json', 'route', 'get', address))[0].metrics?.[0].mtu;
}
