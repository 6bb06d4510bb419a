// The site: a lab with stock nginx, and two balancers of which the router uses one at a time.
//
//   wide, lossy (1% each way) and narrow (MTU 1280) ── router ── lan ── { lb-1, lb-2, web-1, web-2 }
//
// Under `join` the router uses both, the network checks sources, and spare balancers and servers stand by.
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { endpoint, FAMILIES, type Family } from '../../testbed/addresses.js';
import { queueBefore } from '../../testbed/filters.js';
import { Lab, type Member } from '../../testbed/lab.js';
import { cli, projectRoot, type Process } from '../../testbed/netns.js';
import type { Trixie } from '../support/trixie.js';
import { Ledger, now, type Span } from './ledger.js';
import { Nginx } from './nginx.js';

export const MODES = ['nat', 'l2'] as const;
export type Mode = (typeof MODES)[number] | 'join';

export const SERVICE = { 4: '192.0.2.10', 6: '2001:db8:f::10' };
/** For QUIC, and for TCP without TLS, whose handshakes would leave no time for thousands of connections a second. */
export const PORT = 443;
/** nginx cannot serve TCP with and without TLS on one port, so TLS has a twin of the service. */
export const TLS_PORT = 444;
/** The servers' port for each of those, behind `nat` and `join`. */
export const SERVER_PORTS = { [PORT]: 8443, [TLS_PORT]: 8444 };

export const TUNNEL_PORT = 6080;

export const LOSS = 0.01;

/** nginx keeps an idle connection for this much longer than any client is silent. */
const SPARE_IDLE_SECONDS = 5;

const ADDRESSES_PER_HOST = 48;

/** Only the balancers' links need GRO, for XDP's sake. Elsewhere it costs each packet a trip through a queue. */
const PLAIN_LINK = { peerGro: false };

/** In tenths of the clients. Most links are sound, since loss would hide the resends that a balancer causes. */
const CLIENT_HOSTS = [
  { name: 'wide', tenths: 5 },
  { name: 'lossy', tenths: 3, loss: LOSS },
  { name: 'narrow', tenths: 2, mtu: 1280 },
];

/** A place from which a client dials. */
export interface Origin {
  readonly host: Member;
  readonly family: Family;
  readonly address: string;
  readonly lossy: boolean;
}

export interface Site {
  /** Its first balancer is the one in use, and under `join` its first two at the start. */
  readonly lab: Lab;
  readonly mode: Mode;
  /** No client keeps a connection, or a silence, for longer. */
  readonly longestSeconds: number;
  readonly debian: Trixie;
  readonly servers: Nginx[];
  /** To pick from at random. Half use IPv6. */
  readonly origins: Origin[];
  /** The content of conf.json without the twin for TLS, for changes to edit. */
  readonly conf;
  readonly agents: Map<Member, Process>;
  readonly ledger: Ledger;
  /** When the servers in use, or their weights, may not have been the usual ones. Under `join`: were changing. */
  readonly unusualPools: Span[];
}

export function buildSite(mode: Mode, debian: Trixie, servers = 2, longestSeconds = 60): Site {
  const lab = new Lab({
    balancers: mode === 'join' ? 4 : 2,
    sourceCheck: mode === 'join',
    servers,
    forward: mode,
    services: Object.values(SERVICE),
    links: { client: PLAIN_LINK, router: PLAIN_LINK, server: PLAIN_LINK },
  });
  for (const balancer of lab.balancers) {
    lab.router.ip(`route add ${spareSource(balancer)} via ${balancer.address[4]}`);
    queueBefore(balancer.link);
  }
  const origins = CLIENT_HOSTS.flatMap(({ name, tenths, ...link }) => {
    const host = lab.addClient(name, { ...link, addresses: ADDRESSES_PER_HOST });
    const own = host.addresses.flatMap((pair) =>
      FAMILIES.map((family) => ({ host, family, address: pair[family], lossy: 'loss' in link })),
    );
    return Array<Origin[]>(tenths).fill(own).flat();
  });
  return {
    lab,
    mode,
    longestSeconds,
    debian,
    servers: lab.servers.map(
      (host) => new Nginx(lab.net, debian, host, listenOf(host, mode), longestSeconds + SPARE_IDLE_SECONDS),
    ),
    origins,
    conf: firstConfiguration(mode),
    agents: new Map(),
    ledger: new Ledger(),
    unusualPools: [],
  };
}

export async function startSite(site: Site): Promise<void> {
  await Promise.all(site.servers.map((server) => server.start()));
  if (site.mode !== 'join') return attach(site);
  const balancers = site.lab.balancers.slice(0, 2);
  await join(site, site.servers.slice(0, 2));
  await Promise.all(balancers.map((balancer) => attach(site, balancer)));
  site.lab.routeTo(...balancers);
}

export async function join({ lab, conf }: Site, servers: Nginx[], changes = {}): Promise<void> {
  const file = lab.net.secretFile('joined.json', withTwin({ ...conf, ...changes }));
  // One at a time, as they share the clients' cores here.
  for (const { host } of servers) await cli(host, 'join', '-c', file).succeeded();
}

export async function attach(site: Site, balancer = site.lab.balancer): Promise<void> {
  configure(site, balancer);
  site.agents.set(balancer, await site.lab.attach([], balancer));
}

export async function reload(site: Site, balancer = site.lab.balancer): Promise<void> {
  configure(site, balancer);
  await cli(balancer, 'reload', 'eth0').succeeded();
}

/** Does something that changes which servers get new connections, and has undone it when it returns. */
export async function withUnusualPool(site: Site, action: () => Promise<void>): Promise<void> {
  const from = now();
  await action();
  site.unusualPools.push({ from, to: now() });
}

/** A balancer's `nat_source`, whenever the configuration has one. */
const spareSource = ({ address }: Member) => address[4].replace('192.0.2.', '203.0.113.');

/** The README's configuration, with TCP and an IPv6 address as well. For direct return the servers take its port. */
function firstConfiguration(mode: Mode) {
  const conf = JSON.parse(/^```json\n(.*?)^```/ms.exec(readFileSync(`${projectRoot}README.md`, 'utf8'))![1]);
  const [service] = conf.services;
  service.listen = [service.listen, endpoint(SERVICE[6], PORT)];
  service.protocols = ['quic', 'tcp'];
  service.servers = service.servers.map((server) => (server.address ? server : { address: server }));
  if (mode === 'join')
    Object.assign(service, { forward: mode, tunnel: { key: randomBytes(16).toString('hex') } });
  if (mode === 'l2') {
    service.forward = mode;
    for (const server of service.servers) server.address = server.address.replace(/:\d+$/, '');
  }
  return conf;
}

function configure({ lab, conf }: Site, balancer: Member): void {
  lab.configure({ ...withTwin(conf), nat_source: conf.nat_source && [spareSource(balancer)] });
}

function withTwin(conf) {
  const [service] = conf.services;
  const twin = {
    ...service,
    name: 'tls',
    listen: Object.values(SERVICE).map((address) => endpoint(address, TLS_PORT)),
    servers: service.servers.map((server) => ({
      ...server,
      address: server.address.replace(`:${SERVER_PORTS[PORT]}`, `:${SERVER_PORTS[TLS_PORT]}`),
    })),
  };
  return { ...conf, services: [...conf.services, twin] };
}

/** The arguments of nginx's `listen` directives. The twin has QUIC too, for its health checks. */
function listenOf(server: Member, mode: Mode): string[] {
  const addresses = Object.values({ nat: [server.address[4]], l2: SERVICE, join: server.address }[mode]);
  return [PORT, TLS_PORT].flatMap((port) =>
    addresses
      .map((address) => endpoint(address, mode === 'l2' ? port : SERVER_PORTS[port]))
      .flatMap((at) => [
        `${at} quic reuseport rcvbuf=4m`,
        `${at} ${port === TLS_PORT ? 'ssl ' : ''}backlog=4096`,
      ]),
  );
}
