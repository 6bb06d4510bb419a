// Debian 13's HTTP/3 peers (nginx 1.26, curl, ngtcp2), run from a cached root inside test hosts.
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Cgroup } from './cgroup.js';
import { curlStalledItself, curlWithQlog, MAX_CURL_RESTARTS } from './curl-stall.js';
import { fetchDebian } from './debian.js';
import { cli, projectRoot, type Host, type Outcome, type Process } from './netns.js';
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
  /** The master is then not the process that was started, and ends with the cgroup. An upgrade in place needs it. */
  daemon?: boolean;
  /** The `cgroup` starts the master as a child of the process that it returns. */
  isForked?: boolean;
  /** Default: a new one. */
  cgroup?: Cgroup;
}

export interface Nginx extends Process {
  /** Absent on a machine without cgroup v2. */
  readonly cgroup?: Cgroup;
  readonly configFile: string;
  accessLog(): string;
}

const endpoint = (address: string, port: number): string =>
  isIPv6(address) ? `[${address}]:${port}` : `${address}:${port}`;

export class Trixie {
  constructor(readonly root: string) {}

  /** Starts a program of Debian 13 in a host. It sees the temporary folder and the checkout at their own paths. */
  spawn(host: Host, command: string, args: string[] = [], cgroup?: Cgroup): Process {
    const argv = ['-c', ENTER, 'sh', this.root, tmpdir(), projectRoot, command, ...args];
    return cgroup ? cgroup.spawn('sh', argv, host) : host.spawn('sh', argv);
  }

  /**
   * Starts nginx and resolves once it listens. It logs `request CLIENT PATH STATUS` lines to its `accessLog`.
   * It gets a cgroup of its own, so that `stamp` touches none of the machine's.
   */
  async startNginx(host: Host, site: Site, options: NginxOptions): Promise<Nginx> {
    const { address, port = 443, main = '', server = '', workers = 1 } = options;
    const folder = mkdtempSync(join(site.net.folder, 'nginx-'));
    const [config, log] = [join(folder, 'nginx.conf'), join(folder, 'access.log')];
    writeFileSync(
      config,
      `daemon ${options.daemon ? 'on' : 'off'};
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
    const cgroup = options.cgroup ?? (Cgroup.isAvailable() ? new Cgroup(host) : undefined);
    // An upgrade in place needs the whole path.
    const nginx = this.spawn(host, '/usr/sbin/nginx', ['-c', config], cgroup);
    await (options.daemon || options.isForked
      ? nginx.line('start worker processes')
      : listening(host, nginx, port));
    return Object.assign(nginx, { cgroup, configFile: config, accessLog: () => readFileSync(log, 'utf8') });
  }

  /** Downloads the site's file with curl over HTTP/3, and rejects unless every octet arrived. */
  async curl(host: Host, site: Site, options: PeerOptions, restarts = 0): Promise<Outcome> {
    const { address, port = 443, args = [], verbose } = options;
    const folder = mkdtempSync(join(site.net.folder, 'curl-'));
    const file = join(folder, 'body');
    const curl = this.spawn(host, 'env', [
      ...curlWithQlog(folder),
      ...['--http3-only', '--noproxy', '*', '--fail', '--silent', '--show-error', '--max-time', '30'],
      ...['--cacert', site.certFile, '--connect-to', `::${endpoint(address, port)}`, '--output', file],
      ...(verbose ? ['--verbose'] : []),
      ...args,
      `https://example.com:${port}${site.path}`,
    ]);
    if ((await curl.exited).status !== 0 && curlStalledItself(folder) && restarts < MAX_CURL_RESTARTS)
      return this.curl(host, site, options, restarts + 1);
    const outcome = await curl.succeeded();
    if (!readFileSync(file).equals(site.content)) {
      throw new Error(`curl's download from ${endpoint(address, port)} is not intact`);
    }
    return outcome;
  }
}

/** Runs `quiclb-xdp stamp` beside an nginx of `startNginx`, and rejects unless it succeeds. */
export async function stamp(host: Host, nginx: Nginx, ...args: string[]): Promise<Outcome> {
  await readyToStamp(nginx);
  return cli(host, 'stamp', ...args).succeeded();
}

/** `stamp` finds the cgroup by itself, and must never find one of the machine's. */
export async function readyToStamp(nginx: Nginx): Promise<void> {
  const cgroups = readFileSync(`/proc/${nginx.pid}/cgroup`, 'utf8').split('\n');
  if (!cgroups.includes(`0::${nginx.cgroup?.name}`)) throw new Error('This nginx has no cgroup of its own.');
  await nginx.line('start worker processes');
}

/** The first call on a machine builds the root, which takes about a minute. `trixie-compat` has more servers. */
export async function fetchTrixie(root: 'trixie' | 'trixie-compat' = 'trixie'): Promise<Trixie> {
  return new Trixie(await fetchDebian(root));
}
