// HTTP/3 servers that know nothing of the balancer. Each serves a site, on port 443 unless it is told another.
import { existsSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { endpoint } from './addresses.js';
import { fetchCondaForge } from './conda-forge.js';
import { until, type Host, type Process } from './netns.js';
import { listening, type Site } from './peers.js';
import type { Trixie } from './trixie.js';

export interface StockOptions {
  /** Default: every address of the host, in both families. */
  address?: string;
  /** More of the program's own words: directives for nginx's or Caddy's server block, or options for the others. */
  settings?: string[];
}

/** Resolves once the server listens. */
export type StockServer = (
  debian: Trixie,
  host: Host,
  site: Site,
  options?: StockOptions,
) => Promise<Process>;

const nginx: StockServer = (debian, host, site, { address, settings = [] } = {}) => {
  const everywhere = 'listen [::]:443 quic reuseport; listen 443 ssl; listen [::]:443 ssl;';
  const server = [address ? '' : everywhere, ...settings].join('\n');
  return debian.startNginx(host, site, { address: address ?? '0.0.0.0', server });
};

const ngtcp2: StockServer = async (debian, host, site, { address = '*', settings = [] } = {}) => {
  const options = ['--quiet', `--htdocs=${site.root}`, ...settings];
  const server = debian.spawn(host, 'gtlsserver', [...options, address, '443', site.keyFile, site.certFile]);
  await listening(host, server, 443);
  return server;
};

export interface WebOptions extends StockOptions {
  port?: number;
  /** For Caddy, which serves only the names that it is given. Default: example.com. */
  names?: string[];
}

/** A server from conda-forge, over HTTP/3 and TCP. */
export interface WebServer extends Process {
  /** Each request so far, as its access log has it. `protocol` is such as `HTTP/3.0`. */
  requests(): { client: string; protocol: string }[];
}

// By default Caddy opens a management port, looks for certificates and OCSP answers on the internet, and adds its own
// authority to the machine's trust store.
const CADDY_OFFLINE =
  '{\nadmin off\nauto_https off\nocsp_stapling off\nskip_install_trust\npersist_config off\n}';

/** With a home of its own, and none of this process's environment, such as its proxies. */
async function spawnIsolated(host: Host, home: string, program: string, args: string[]): Promise<Process> {
  return host.spawn('env', [
    '-i',
    '-C',
    home,
    `HOME=${home}`,
    `${await fetchCondaForge()}/${program}`,
    ...args,
  ]);
}

async function spawnCaddy(host: Host, { net }: Site, siteBlock: string): Promise<Process> {
  const home = mkdtempSync(`${net.folder}/caddy-`);
  writeFileSync(`${home}/Caddyfile`, `${CADDY_OFFLINE}\n${siteBlock}`);
  return spawnIsolated(host, home, 'caddy', ['run', '--config', 'Caddyfile']);
}

async function listeningOverTcp(host: Host, server: Process, port: number): Promise<void> {
  await until(`a server on TCP port ${port} of ${host.name}`, () => {
    if (!server.running) throw new Error(`The server on ${host.name} ended: ${server.stderr}`);
    return host.exec('ss', '-Htlnp', `sport = :${port}`).includes(`pid=${server.pid},`);
  });
}

function jsonLines<Entry>(file: string): Entry[] {
  const lines = existsSync(file) ? readFileSync(file, 'utf8').split('\n').slice(0, -1) : [];
  return lines.map((line) => JSON.parse(line));
}

/** Caddy 2.11. It needs `micromamba`. */
export async function startCaddy(host: Host, site: Site, options: WebOptions = {}): Promise<WebServer> {
  const { address, port = 443, names = ['example.com'], settings = [] } = options;
  const log = `${mkdtempSync(`${site.net.folder}/log-`)}/access.log`;
  // ngtcp2's client asks for "localhost" when it dials an address.
  const server = await spawnCaddy(
    host,
    site,
    `${[...names, 'localhost'].map((name) => `https://${name}:${port}`).join(', ')} {
      ${address ? `bind ${address}` : ''}
      tls "${site.certFile}" "${site.keyFile}"
      root * "${site.root}"
      file_server
      log {
        output file "${log}"
      }
      ${settings.join('\n')}
    }`,
  );
  await Promise.all([listening(host, server, port), listeningOverTcp(host, server, port)]);
  const requests: WebServer['requests'] = () =>
    jsonLines<{ request: Record<string, string> }>(log).map(({ request }) => ({
      client: request.remote_ip,
      protocol: request.proto,
    }));
  return Object.assign(server, { requests });
}

/** Traefik 3.7, with a Caddy on loopback behind it, as it serves no files itself. It needs `micromamba` and `curl`. */
export async function startTraefik(host: Host, site: Site, options: WebOptions = {}): Promise<WebServer> {
  const { address = '', port = 443, settings = [] } = options;
  const filesPort = 20_000 + (port % 10_000);
  const files = await spawnCaddy(
    host,
    site,
    `:${filesPort} {\nbind 127.0.0.1\nroot * "${site.root}"\nfile_server\n}`,
  );
  const home = mkdtempSync(`${site.net.folder}/traefik-`);
  const routes = {
    http: {
      routers: { site: { rule: 'PathPrefix(`/`)', service: 'files', tls: {} } },
      services: { files: { loadBalancer: { servers: [{ url: `http://127.0.0.1:${filesPort}` }] } } },
    },
    tls: { stores: { default: { defaultCertificate: { certFile: site.certFile, keyFile: site.keyFile } } } },
  };
  // JSON is YAML too.
  writeFileSync(`${home}/routes.yml`, JSON.stringify(routes));
  const server = await spawnIsolated(host, home, 'traefik', [
    // It has no API and no ACME unless they are asked for.
    ...['--global.checkNewVersion=false', '--global.sendAnonymousUsage=false'],
    `--entryPoints.web.address=${endpoint(address, port)}`,
    '--entryPoints.web.http3',
    '--providers.file.filename=routes.yml',
    ...['--accessLog.filePath=access.log', '--accessLog.format=json'],
    ...settings,
  ]);
  void server.exited.then(() => files.kill());
  await Promise.all([listeningOverTcp(host, files, filesPort), listening(host, server, port)]);
  // It listens before it has read its routes.
  const target = endpoint(['', '::', '0.0.0.0'].includes(address) ? '127.0.0.1' : address, port);
  const head = [
    '--head',
    '--fail',
    '--noproxy',
    '*',
    '--cacert',
    site.certFile,
    '--connect-to',
    `::${target}`,
  ];
  await until(
    `the routes of Traefik on ${host.name}`,
    async () => (await host.spawn('curl', [...head, `https://example.com${site.path}`]).exited).status === 0,
  );
  const requests: WebServer['requests'] = () =>
    jsonLines<Record<string, string>>(`${home}/access.log`)
      .filter((entry) => entry.RequestMethod !== 'HEAD')
      .map((entry) => ({
        client: entry.ClientHost,
        protocol: entry.RequestProtocol,
      }));
  return Object.assign(server, { requests });
}

const caddy: StockServer = (_, host, site, options) => startCaddy(host, site, options);
const traefik: StockServer = (_, host, site, options) => startTraefik(host, site, options);

export const STOCK_SERVERS = { nginx, ngtcp2, caddy, traefik };
