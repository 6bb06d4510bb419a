// Stock HTTP/3 peers for test networks: ngtcp2's gtlsserver and gtlsclient.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { existsSync, mkdtempSync, readFileSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { dirname, join } from 'node:path';
import { until, type Host, type Network, type Outcome, type Process } from './netns.js';
import { SLOWNESS } from './process.js';

/** What `needs` must find before a test uses this file. */
export const PEER_TOOLS = ['root', 'ip', 'ss', 'ethtool', 'openssl', 'gtlsserver', 'gtlsclient'];

export interface Certificate {
  keyFile: string;
  certFile: string;
}

/** A self-signed certificate that lasts as long as the network. */
export function certificate(net: Network, name = 'example.com', ...otherNames: string[]): Certificate {
  const [keyFile, certFile] = [join(net.folder, 'key.pem'), join(net.folder, 'cert.pem')];
  if (!existsSync(certFile)) {
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=${name}`;
    const names = ['-addext', `subjectAltName=${[name, ...otherNames].map((each) => `DNS:${each}`).join()}`];
    execFileSync('openssl', [...request.split(' '), ...names, '-keyout', keyFile, '-out', certFile], {
      stdio: 'pipe',
    });
  }
  return { keyFile, certFile };
}

/** What the servers serve: one file of random octets. */
export interface Site extends Certificate {
  net: Network;
  /** The document root. */
  root: string;
  /** The file's path in a URL. */
  path: string;
  content: Buffer;
}

export function createSite(net: Network, size = 256 * 1024): Site {
  const content = randomBytes(size);
  const name = `${randomBytes(4).toString('hex')}.bin`;
  return {
    net,
    ...certificate(net),
    root: dirname(net.file(`www/${name}`, content)),
    path: `/${name}`,
    content,
  };
}

export interface PeerOptions {
  address: string;
  /** Default 443. */
  port?: number;
  /** More options for the program, such as `--nat-rebinding`. */
  args?: string[];
  /** Keeps the program's log of every packet and frame, which is slow. */
  verbose?: boolean;
}

const logOptions = (verbose?: boolean): string[] =>
  verbose ? ['--no-quic-dump', '--no-http-dump'] : ['--quiet'];

/** Waits until `server`, a process in `host`, has bound a UDP port. */
export async function listening(host: Host, server: Process, port: number): Promise<void> {
  await until(`a server on port ${port} of ${host.name}`, () => {
    if (!server.running) throw new Error(`The server on ${host.name} ended: ${server.stderr}`);
    return host.exec('ss', '-Hulnp', `sport = :${port}`).includes(`pid=${server.pid},`);
  });
}

/** Starts gtlsserver, and resolves once it listens. */
export async function startServer(host: Host, site: Site, options: PeerOptions): Promise<Process> {
  const { address, port = 443, args = [], verbose } = options;
  const flags = [...logOptions(verbose), `--htdocs=${site.root}`, ...args];
  const server = host.spawn('gtlsserver', [...flags, address, String(port), site.keyFile, site.certFile]);
  await listening(host, server, port);
  return server;
}

/** Downloads the site's file with gtlsclient, and rejects unless every octet arrived. */
export async function download(host: Host, site: Site, options: PeerOptions): Promise<Outcome> {
  const { address, port = 443, args = [], verbose } = options;
  const folder = mkdtempSync(join(site.net.folder, 'download-'));
  const flags = [
    ...logOptions(verbose),
    '--exit-on-all-streams-close',
    `--timeout=${10 * SLOWNESS}s`,
    `--handshake-timeout=${10 * SLOWNESS}s`,
    `--download=${folder}`,
  ];
  const url = `https://example.com:${port}${site.path}`;
  const outcome = await host.run('gtlsclient', [...flags, ...args, address, String(port), url]);

  // gtlsclient exits with 0 after a time-out too, so only the file tells.
  const file = join(folder, site.path);
  const received = existsSync(file) ? readFileSync(file) : Buffer.alloc(0);
  if (!received.equals(site.content)) {
    const server = isIPv6(address) ? `[${address}]:${port}` : `${address}:${port}`;
    const got = `${received.length} of ${site.content.length} octets`;
    throw new Error(`The download from ${server} is not intact (${got})\n${outcome.stderr.slice(-2000)}`);
  }
  return outcome;
}
