// Debian 13's HTTP/3 peers (nginx 1.26, curl, ngtcp2), run from a cached root inside test hosts.
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { needs } from './needs.js';
import { Process, projectRoot, type Host, type Outcome } from './netns.js';
import { listening, type PeerOptions, type Site } from './peers.js';

// The mounts vanish with the process, because `ip netns exec` gives it a mount namespace of its own.
const ENTER = `
  set -e
  root=$1 scratch=$2 project=$3
  shift 3
  for folder in /dev /proc /sys "$scratch" "$project"; do
    mkdir -p "$root$folder"
    mount --rbind "$folder" "$root$folder"
  done
  for folder in /run /var/lib/nginx /var/log; do mount -t tmpfs tmpfs "$root$folder"; done
  mkdir "$root"/var/log/nginx
  PATH=/usr/sbin:/usr/bin exec chroot "$root" "$@"`;

export interface NginxOptions extends Pick<PeerOptions, 'address' | 'port'> {
  /** Directives for the main context, such as `quic_bpf on;`. */
  main?: string;
  /** Directives for the server block, such as `quic_retry on;` and `quic_host_key FILE;`. */
  server?: string;
  workers?: number;
}

const endpoint = (address: string, port: number): string =>
  isIPv6(address) ? `[${address}]:${port}` : `${address}:${port}`;

export class Trixie {
  constructor(readonly root: string) {}

  /** Starts a program of Debian 13 in a host. It sees the temporary folder and the checkout at their own paths. */
  spawn(host: Host, command: string, args: string[] = []): Process {
    return host.spawn('sh', ['-c', ENTER, 'sh', this.root, tmpdir(), projectRoot, command, ...args]);
  }

  /** Starts nginx and resolves once it listens. It logs `request CLIENT PATH STATUS` lines to its `accessLog`. */
  async startNginx(
    host: Host,
    site: Site,
    options: NginxOptions,
  ): Promise<Process & { accessLog(): string }> {
    const { address, port = 443, main = '', server = '', workers = 1 } = options;
    const folder = mkdtempSync(join(site.net.folder, 'nginx-'));
    const [config, log] = [join(folder, 'nginx.conf'), join(folder, 'access.log')];
    writeFileSync(
      config,
      `daemon off;
      user root;
      worker_processes ${workers};
      error_log stderr info;
      ${main}
      events {}
      http {
        log_format brief 'request $remote_addr $uri $status';
        access_log "${log}" brief;
        server {
          listen ${endpoint(address, port)} quic reuseport;
          ssl_certificate "${site.certFile}";
          ssl_certificate_key "${site.keyFile}";
          root "${site.root}";
          ${server}
        }
      }`,
    );
    const nginx = this.spawn(host, 'nginx', ['-c', config]);
    await listening(host, nginx, port);
    return Object.assign(nginx, { accessLog: () => readFileSync(log, 'utf8') });
  }

  /** Downloads the site's file with curl over HTTP/3, and rejects unless every octet arrived. */
  async curl(
    host: Host,
    site: Site,
    { address, port = 443, args = [], verbose }: PeerOptions,
  ): Promise<Outcome> {
    const file = join(mkdtempSync(join(site.net.folder, 'curl-')), 'body');
    const outcome = await this.spawn(host, 'curl', [
      ...['--http3-only', '--noproxy', '*', '--fail', '--silent', '--show-error', '--max-time', '30'],
      ...['--cacert', site.certFile, '--connect-to', `::${endpoint(address, port)}`, '--output', file],
      ...(verbose ? ['--verbose'] : []),
      ...args,
      `https://example.com:${port}${site.path}`,
    ]).succeeded();
    if (!readFileSync(file).equals(site.content)) {
      throw new Error(`curl's download from ${endpoint(address, port)} is not intact`);
    }
    return outcome;
  }
}

/** Call from a `before` hook. The first call on a machine builds the root, which takes about a minute. */
export async function trixie(context: Mocha.Context): Promise<Trixie> {
  needs(context, 'root', 'debootstrap', 'ip', 'ss', 'ethtool', 'openssl');
  context.timeout(15 * 60_000);
  const { stdout } = await new Process([
    'bash',
    `${projectRoot}scripts/fetch-debian.sh`,
    'trixie',
  ]).succeeded();
  return new Trixie(stdout.trim());
}
