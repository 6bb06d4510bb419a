// Debian 13's HTTP/3 servers, which know nothing of the balancer. Each serves a site on port 443.
import { mkdtempSync } from 'node:fs';
import type { Host, Process } from './netns.js';
import { listening, type Site } from './peers.js';
import type { Trixie } from './trixie.js';

export interface StockOptions {
  /** Default: every address of the host, in both families. */
  address?: string;
  /** More of the program's own words: directives for nginx's or Caddy's server block, or options for ngtcp2. */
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

/**
 * It is only in the root of `fetchTrixie('trixie-compat')`. Under direct return, give it the service's `address`:
 * on a wildcard, its replies never reach the client's connection.
 */
const caddy: StockServer = async (debian, host, site, { address, settings = [] } = {}) => {
  // By default Caddy opens a management port, and looks for certificates and OCSP answers on the internet.
  // ngtcp2's client asks for "localhost" when it dials an address.
  const file = site.net.file(
    `${host.name}/Caddyfile`,
    `{
      admin off
      auto_https off
      ocsp_stapling off
    }
    https://example.com, https://localhost {
      ${address ? `bind ${address}` : ''}
      tls "${site.certFile}" "${site.keyFile}"
      root * "${site.root}"
      file_server
      ${settings.join('\n')}
    }`,
  );
  const home = `HOME=${mkdtempSync(`${site.net.folder}/caddy-`)}`;
  const run = ['caddy', 'run', '--config', file, '--adapter', 'caddyfile'];
  const server = debian.spawn(host, 'env', ['-i', home, ...run]);
  await listening(host, server, 443);
  return server;
};

export const STOCK_SERVERS = { nginx, ngtcp2, caddy };
