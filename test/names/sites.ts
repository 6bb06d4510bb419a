// Two stock nginx behind one address, each with a domain, certificates and a file of its own.
import { execFileSync } from 'node:child_process';
import { generateKeyPairSync, randomBytes } from 'node:crypto';
import { dirname, join } from 'node:path';
import { filter } from '../../testbed/filters.js';
import type { Lab } from '../../testbed/lab.js';
import type { Network } from '../../testbed/netns.js';
import {
  changeBalancerOnMigration,
  configure,
  newPool,
  routeMarkToSecond,
  SERVERS,
  SERVICE,
  stampAll,
} from '../../testbed/nginx-pool.js';
import { certificate, type Certificate, type Site } from '../../testbed/peers.js';
import type { Trixie } from '../../testbed/trixie.js';

export const DOMAINS = ['example.com', 'example.org'];
const FILE_OCTETS = 32 * 1024;
const BY_TCP = `listen 443 ssl; add_header Alt-Svc 'h3=":443"';
  add_header Protocol $server_protocol; add_header Access-Control-Expose-Headers Protocol;`;

export interface Trial {
  readonly forward: 'nat' | 'l2' | 'join';
  readonly retry: boolean;
  /** With `stamp`, and a move of every connection. */
  readonly migrates: boolean;
  /** ngtcp2 adds a large key share, so that its ClientHello takes two datagrams, as the other clients' do. */
  readonly splitsHello?: boolean;
  /** The service has TCP too, and clients learn of HTTP/3 only from Alt-Svc. */
  readonly beginsByTcp?: boolean;
}

export interface Sites {
  readonly lab: Lab;
  readonly debian: Trixie;
  readonly authority: Certificate;
  readonly sites: Site[];
  /** Of both sites in turn. Each has a certificate of its own, or a browser would use one connection for all. */
  readonly names: string[];
}

function createDomain(net: Network, domain: string): Site {
  const content = randomBytes(FILE_OCTETS);
  const root = dirname(net.file(`${domain}/file`, content));
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const keyFile = net.file(`${domain}.key`, privateKey.export({ type: 'pkcs8', format: 'pem' }));
  return { net, root, path: '/file', content, keyFile, certFile: join(root, '$ssl_server_name.pem') };
}

function certify(name: string, { keyFile, root }: Site, authority: Certificate): void {
  const request = `req -x509 -days 2 -subj /CN=${name} -addext subjectAltName=DNS:${name} -addext basicConstraints=CA:FALSE`;
  const files = ['-CA', authority.certFile, '-CAkey', authority.keyFile, '-key', keyFile];
  execFileSync('openssl', [...request.split(' '), ...files, '-out', join(root, `${name}.pem`)], {
    stdio: 'pipe',
  });
}

/** Serves `count` names of each domain, in a lab that has two balancers. */
export async function startSites(lab: Lab, debian: Trixie, count: number, trial: Trial): Promise<Sites> {
  const { forward, retry, migrates, beginsByTcp } = trial;
  const [pool, authority] = [newPool(lab, debian), certificate(lab.net)];
  const sites = DOMAINS.map((domain) => createDomain(lab.net, domain));
  const names = Array.from({ length: 2 * count }, (_, n) => `host-${n}.${DOMAINS[n % 2]}`);
  names.forEach((name, n) => certify(name, sites[n % 2], authority));

  const hostKeys = DOMAINS.map((name) => lab.net.secretFile(`${name}.host-key`, randomBytes(32)));
  configure(pool, {
    forward,
    ...(forward === 'join' && { tunnel: { key: randomBytes(16).toString('hex') } }),
    ...(beginsByTcp && { protocols: ['quic', 'tcp'] }),
    ...(!migrates && { cid_configs: [] }),
    routes: DOMAINS.map((domain) => ({ server_name: `*.${domain}`, group: domain })),
    servers: SERVERS.map(({ address, sid }, n) => ({
      address,
      group: DOMAINS[n],
      ...(migrates && { sid }),
      ...(retry && { host_key_file: hostKeys[n] }),
    })),
    ...(retry && { retry: { mode: 'active', token_format: 'nginx' } }),
  });

  if (forward === 'join') await lab.join();
  // Joined servers need no stamp for a change of balancer.
  const moves = migrates || forward === 'join';
  const generic = ['--mode', 'generic'];
  // The second has no agent, and sees no handshake.
  const attached = Promise.all([lab.attach(generic), moves && lab.attachOnce(generic, lab.balancers[1])]);
  pool.nginxes = await Promise.all(
    lab.servers.map((host, n) =>
      debian.startNginx(host, sites[n], {
        address: '0.0.0.0',
        workers: 2,
        main: migrates ? 'quic_bpf on;' : '',
        server: `add_header Access-Control-Allow-Origin *;
          ${beginsByTcp ? BY_TCP : ''}
          quic_host_key ${hostKeys[n]}; quic_retry ${retry ? 'on' : 'off'};`,
      }),
    ),
  );
  await attached;
  if (migrates) await stampAll(pool);
  if (moves) moveConnections(lab, forward);
  return { lab, debian, authority, sites, names };
}

/** After its handshake, every connection goes through the second balancer. */
function moveConnections(lab: Lab, forward: Trial['forward']): void {
  // Behind nat the server sees the change of balancer, which nginx follows only with a client that migrates.
  if (forward === 'nat') return changeBalancerOnMigration(lab);
  filter(lab.router, `ip daddr ${SERVICE} meta l4proto udp @th,64,1 0 meta mark set 2`, 'prerouting');
  routeMarkToSecond(lab);
}
