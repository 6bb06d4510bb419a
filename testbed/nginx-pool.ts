// Stock nginx on a lab's two servers, and ngtcp2 clients that migrate.
import { randomBytes } from 'node:crypto';
import { familyOf, SECOND_VIP, serverAddress } from './addresses.js';
import { addTable } from './filters.js';
import type { Lab, LabOptions } from './lab.js';
import type { Outcome } from './netns.js';
import { createSite, download, type Site } from './peers.js';
import { stamp, type Nginx, type NginxOptions, type Trixie } from './trixie.js';

export const SERVICE = SECOND_VIP[4];
export const SERVERS = [1, 2].map((n) => ({
  name: `web-${n}`,
  address: serverAddress(n - 1)[4],
  sid: `000${n}`,
}));
export const WORKERS = 4;

// nginx sends a second's worth at once, so a download of this size lasts two seconds more.
const RATE = 32 * 1024;
export const FILE_OCTETS = 3 * RATE;

/** The client takes a new port and a new CID while the download is under way. */
export const MIGRATE = ['--change-local-addr=500ms'];

/** What a lab needs for a pool. Its servers then work in every mode but `dnat`. */
export const FOR_NGINX: LabOptions = { forward: 'l2', services: Object.values(SECOND_VIP) };

export interface Pool {
  readonly lab: Lab;
  readonly debian: Trixie;
  readonly site: Site;
  readonly cidConfig: object;
  nginxes: Nginx[];
}

export function newCidConfig(conf_id = 0): object {
  return { conf_id, sid_len: 2, nonce_len: 5, extra_len: 12, key: randomBytes(16).toString('hex') };
}

/** Writes a first conf.json, and starts nothing. */
export function newPool(lab: Lab, debian: Trixie): Pool {
  const pool = {
    lab,
    debian,
    site: createSite(lab.net, FILE_OCTETS),
    cidConfig: newCidConfig(),
    nginxes: [],
  };
  configure(pool);
  return pool;
}

/** `fields` are the service's, and `top` those beside `services`. */
export function configure({ lab, cidConfig }: Pool, fields: object = {}, top: object = {}): void {
  const service = { name: 'web', listen: `${SERVICE}:443`, cid_configs: [cidConfig], servers: SERVERS };
  // Without stamp, all of a worker's CIDs start with the same 8 octets. The balancer would by default learn
  // just those, and the worker's migrations would all go the way of its first.
  const learn_cids = { cid_len: 20 };
  lab.configure({ ...top, services: [{ ...service, learn_cids, ...fields }] });
}

/** Starts nginx on both servers, in the place of any that is running. */
export async function startNginxes(pool: Pool, options: Partial<NginxOptions> = {}): Promise<void> {
  const { lab, debian, site } = pool;
  await Promise.all(pool.nginxes.map((nginx) => nginx.stop()));
  const server = `limit_rate ${RATE}; ${options.server ?? ''}`;
  const settings = { address: '0.0.0.0', workers: WORKERS, main: 'quic_bpf on;', ...options, server };
  pool.nginxes = await Promise.all(lab.servers.map((host) => debian.startNginx(host, site, settings)));
}

export function stampAll({ lab, nginxes }: Pool): Promise<Outcome[]> {
  return Promise.all(lab.servers.map((host, n) => stamp(host, nginxes[n], '-c', lab.configFile)));
}

/** Attaches conf.json on every balancer, or takes over there. */
export async function attachAll(lab: Lab): Promise<void> {
  await Promise.all(lab.balancers.map((balancer) => lab.attachOnce(['--mode', 'generic'], balancer)));
}

/** What the router's rules give mark 2 goes to the second balancer. */
export function routeMarkToSecond({ router, balancers }: Lab, services = [SERVICE]): void {
  for (const service of services) {
    router.ip(`route add ${service} via ${balancers[1].address[familyOf(service)]} table 2`);
    router.exec('ip', `-${familyOf(service)}`, 'rule', 'add', 'fwmark', '2', 'table', '2');
  }
}

/** From now on, a client that migrates reaches the second balancer, which has seen nothing of its connection. */
export function changeBalancerOnMigration(lab: Lab, services = [SERVICE]): void {
  // A client's first port sends a long header. The port that it moves to never does.
  addTable(
    lab.router,
    'inet',
    `set first_ports { type inet_service; flags dynamic; }
    chain prerouting {
      type filter hook prerouting priority mangle;
      udp dport 443 @th,64,1 1 add @first_ports { udp sport }
      udp dport 443 udp sport != @first_ports meta mark set 2
    };`,
  );
  routeMarkToSecond(lab, services);
}

/** Runs `count` downloads at once, and returns how many arrived intact. */
export async function downloads(
  pool: Pool,
  count: number,
  args = MIGRATE,
  site = pool.site,
): Promise<number> {
  const results = await Promise.allSettled(
    Array.from({ length: count }, () => download(pool.lab.client, site, { address: SERVICE, args })),
  );
  return results.filter(({ status }) => status === 'fulfilled').length;
}
