// Downloads by Debian 13's curl and ngtcp2.
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { formatEndpoint } from '../../../src/config/values/address.js';
import { curlStalledItself, curlWithQlog } from '../../../testbed/curl-stall.js';
import { certificate } from '../../../testbed/peers.js';
import { FILE_SIZE } from '../nginx.js';
import type { Seen } from '../parts.js';
import { PORT, SERVICE, type Origin, type Site } from '../site.js';
import type { Mark } from '../wire.js';
import { cidOctets, PATIENCE_SECONDS } from './socket.js';

export interface Download {
  readonly origin: Origin;
  /** The server paces the file to last this long. */
  readonly seconds: number;
  /** For curl. Without TLS, so that it shares the servers' ports with the TCP crowd. */
  readonly overTcp?: boolean;
}

// Below Linux's ephemeral ports, so that no other client has one of these.
const CURL_PORTS = { first: 10_000, count: 20_000 };
let curls = 0;

export function curl(site: Site, download: Download): Promise<Seen> {
  const protocol = download.overTcp ? '--http1.1' : '--http3-only';
  const target = formatEndpoint({ address: SERVICE[download.origin.family], port: PORT });
  const mark = {
    address: download.origin.address,
    port: CURL_PORTS.first + (curls++ % CURL_PORTS.count),
    servicePort: PORT,
  };
  return fetchFile(site, download, 'curl', mark, (folder) => [
    'env',
    ...curlWithQlog(folder),
    ...[protocol, '--noproxy', '*', '--fail', '--silent', '--show-error', '--connect-to', `::${target}`],
    ...[
      '--connect-timeout',
      `${PATIENCE_SECONDS}`,
      '--speed-time',
      `${PATIENCE_SECONDS}`,
      '--speed-limit',
      '1',
    ],
    ...['--interface', `host!${mark.address}`, '--local-port', `${mark.port}`],
    ...['--cacert', certificate(site.lab.net).certFile, '--output', join(folder, 'file')],
  ]);
}

/** `silence` is how many seconds it waits between the handshake and the request. */
export function ngtcp2(site: Site, download: Download, silence = 0, options: string[] = []): Promise<Seen> {
  const dcid = cidOctets.octets(16);
  return fetchFile(site, download, 'gtlsclient', { dcid }, (folder) => [
    ...['gtlsclient', `--dcid=${dcid.toString('hex')}`],
    ...['--quiet', '--exit-on-all-streams-close', `--download=${folder}`, `--delay-stream=${silence}s`],
    ...[`--timeout=${silence + PATIENCE_SECONDS}s`, `--handshake-timeout=${PATIENCE_SECONDS}s`, ...options],
    ...[SERVICE[download.origin.family], String(PORT)],
  ]);
}

/** gtlsclient exits with 0 after a time-out too, so only the file tells. */
async function fetchFile(
  site: Site,
  { origin, seconds, overTcp }: Download,
  program: string,
  mark: Mark,
  commandFor: (folder: string) => string[],
): Promise<Seen> {
  const folder = mkdtempSync(join(site.lab.net.folder, 'download-'));
  const url = `${overTcp ? 'http' : 'https'}://example.com/at/${Math.ceil(FILE_SIZE / seconds)}/file`;
  const [command, ...args] = commandFor(folder);
  const { stderr } = await site.debian.spawn(origin.host, command, [...args, url]).exited;
  const path = join(folder, 'file');
  const received = existsSync(path) ? readFileSync(path) : Buffer.alloc(0);
  const stalledItself = received.length === 0 && curlStalledItself(folder);
  rmSync(folder, { recursive: true });

  const server = site.servers.find(({ name }) => received.toString('latin1', 0, 20).startsWith(`${name}\n`));
  const lastWords = stderr.trim().split('\n').at(-1);
  return {
    client: `${program} from ${origin.host.name} by IPv${origin.family}`,
    mark,
    lossy: origin.lossy,
    server: server?.name,
    stalledItself,
    failure: server?.file.equals(received)
      ? undefined
      : `got ${received.length} of ${FILE_SIZE} octets. ${lastWords}`,
  };
}
