// One server of the compatibility table, in a lab whose router is the client's NAT gateway.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { loadConfig } from '../../src/config/index.js';
import type { Endpoint } from '../../src/quic/proxy-header.js';
import { SECOND_VIP } from '../../testbed/addresses.js';
import { Lab } from '../../testbed/lab.js';
import { Network, type Host } from '../../testbed/netns.js';
import { surveyed } from '../../testbed/survey.js';
import type { Trixie } from '../support/trixie.js';
import { Gateway, nftCounts } from './gateway.js';
import { serverChooser } from './hash.js';

export const SERVICE = SECOND_VIP[4];
export const PUBLIC_ADDRESSES = ['203.0.113.1', '203.0.113.2'];

export interface Setup {
  /** `none` leaves the balancer out: the gateway routes the service address to the first server. */
  forward: 'nat' | 'l2' | 'join' | 'none';
  servers: 1 | 2;
  retry: boolean;
  /** The servers' idle time-out. A short one is how a browser is brought to connect again. */
  idleSeconds: number;
  /** Off by default, since trials count what reaches each server. Those that need the search do not. */
  health?: object;
}

export interface Backend {
  host: Host;
  name: string;
  address: string;
  /** Where its server listens. */
  listen: string;
}

export interface Server {
  name: string;
  protocol: 'h3' | 'hq-interop' | 'doq';
  routableCids: boolean;
  /** Whether one instance can resume another's sessions. */
  sharesTickets: boolean;
  /** Whether it must be seen to use UDP segmentation. */
  segments?: boolean;
  /** The cells that need one of these are not tried. */
  lacks?: ('a Retry setting' | 'an idle time-out setting')[];
  /** Its part of the service in conf.json. Without `retry` there, the server sends its own Retries. */
  service(rig: Rig): { servers: object[]; cid_configs?: object[]; retry?: object };
  start(rig: Rig, backend: Backend): Promise<unknown>;
}

// The first counter leaves out the agent's own packets, which alone come from the ephemeral ports here.
// The second sees segmentation: a batch is one packet until it leaves the host.
const COUNTERS = `table ip compat {
  counter received {}
  counter batches {}
  chain input { type filter hook input priority filter; udp dport 443 udp sport != 32768-60999 counter name received; }
  chain output { type filter hook output priority filter; meta length > 1500 counter name batches; }
}`;

export interface Rig extends Pick<Lab, 'net' | 'client' | 'configFile'> {
  readonly lab: Lab;
  readonly debian: Trixie;
  readonly server: Server;
  readonly setup: Setup;
  readonly gateway: Gateway;
  readonly backends: Backend[];
  readonly authority: string;
  nextPort: number;
  /** These two are known once `start` has attached a balancer. */
  offloadsRetry?: boolean;
  serverFor?: ReturnType<typeof serverChooser>;
}

const modeOf = ({ forward }: Setup) => (forward === 'none' ? 'l2' : forward);

export function newRig(debian: Trixie, server: Server, setup: Setup): Rig {
  const { forward, servers } = setup;
  const lab = new Lab({
    balancers: forward === 'none' ? 0 : 1,
    servers,
    forward: modeOf(setup),
    services: [SERVICE],
    families: [4],
    links: {
      // With GRO, a burst passes conntrack as a list, and each datagram of a new flow gets a mapping of its own.
      client: { peerGro: false },
      // Offloads stay on, as on a real server. The switch finishes the frames on their way out.
      server: { softwareChecksums: false },
    },
  });
  if (forward === 'none') lab.routeTo(lab.servers[0]);
  const { net, client, configFile } = lab;
  const backends = lab.servers.map((host) => {
    host.exec('nft', COUNTERS);
    const { name, address } = host;
    return { host, name, address: address[4], listen: modeOf(setup) === 'l2' ? SERVICE : address[4] };
  });
  const [gateway, authority] = [new Gateway(net, lab.router), issueCertificate(net)];
  return {
    lab,
    net,
    client,
    configFile,
    debian,
    server,
    setup,
    gateway,
    backends,
    authority,
    nextPort: 20_000,
  };
}

export async function start(rig: Rig): Promise<void> {
  const { lab, server, backends } = rig;
  const { forward, health = false } = rig.setup;
  const service = {
    listen: `${SERVICE}:443`,
    forward: modeOf(rig.setup),
    health,
    ...(forward === 'join' && { tunnel: { key: '5a'.repeat(16) } }),
  };
  lab.configure({ services: [{ ...service, ...server.service(rig) }] });
  const serving = Promise.all(backends.map((backend) => server.start(rig, backend)));
  // A first verdict must not be about a server that has yet to start.
  if (health) await serving;
  if (forward === 'join') await lab.join();
  await Promise.all([serving, forward !== 'none' && attach(rig)]);
}

async function attach(rig: Rig): Promise<void> {
  const [service] = (await loadConfig(rig.configFile)).config.services;
  rig.serverFor = serverChooser(service);
  rig.offloadsRetry = service.retry !== undefined;
  await rig.lab.start('attach', 'eth0', '-c', rig.configFile).line('attached', { timeoutMs: 120_000 });
  if (rig.setup.health && rig.backends.length > 1) await surveyed(rig.lab);
}

/** A public endpoint, never used before, that the balancer's hash sends to this backend. */
export function endpointFor(rig: Rig, backend: Backend, address: string): Endpoint {
  for (;;) {
    const endpoint = { address, port: rig.nextPort++ };
    if (!rig.serverFor || rig.serverFor(endpoint).address === backend.address) return endpoint;
  }
}

/** So far: the datagrams that each server received, the GSO batches of all, and the balancer's Retries. */
export async function countsIn({ lab, offloadsRetry }: Rig) {
  const status = offloadsRetry ? (await lab.status()).services[0] : undefined;
  const servers = lab.servers.map(nftCounts);
  return {
    received: servers.map(({ received }) => received),
    batches: servers.reduce((sum, { batches }) => sum + batches, 0),
    retries: status?.retry?.outcomes.retry_sent ?? 0,
  };
}

/** Firefox refuses a self-signed server, so this puts a chain where `certificate` looks. Returns the root. */
function issueCertificate(net: Network): string {
  const request = (options: string): unknown =>
    execFileSync(
      'openssl',
      `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 ${options}`.split(' '),
      {
        cwd: net.folder,
        stdio: 'pipe',
      },
    );
  request('-subj /CN=authority -keyout authority.key -out authority.pem');
  // ngtcp2's client asks for "localhost" when it dials an address, and Caddy serves only the names that it has.
  request(
    '-subj /CN=example.com -keyout key.pem -out cert.pem -CA authority.pem -CAkey authority.key ' +
      '-addext subjectAltName=DNS:example.com,DNS:localhost -addext basicConstraints=CA:FALSE',
  );
  const authority = `${net.folder}/authority.pem`;
  net.file('cert.pem', readFileSync(`${net.folder}/cert.pem`, 'utf8') + readFileSync(authority, 'utf8'));
  return authority;
}
