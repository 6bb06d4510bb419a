// Real clients. Each fetches the file under each of the sites' names, and returns the SHA-256 of what it got.
import { execFileSync } from 'node:child_process';
import { createHash, createPublicKey } from 'node:crypto';
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { SERVICE } from '../../testbed/nginx-pool.js';
import { DOMAINS, type Sites, type Trial } from './sites.js';

export type Visitor = (served: Sites, trial: Trial) => Promise<string[]>;

const PATIENCE_MS = 200_000;

export const sha256 = (octets: Buffer): string => createHash('sha256').update(octets).digest('base64');
const newFolder = ({ lab }: Sites): string => mkdtempSync(join(lab.net.folder, 'visit-'));

/** `command` has the name in $0, and leaves the file in the folder $1. */
async function fromShell(served: Sites, command: string): Promise<string[]> {
  const visits = served.names.map((name) => [name, newFolder(served)]);
  const list = served.lab.net.file('visits', visits.flat().join('\n'));
  // gtlsclient sends a name only if it has looked that name up. The mount is this process's alone.
  const hosts = served.lab.net.file('hosts', `${SERVICE} ${served.names.join(' ')}\n`);
  const script = `mount -t tmpfs tmpfs /etc && cp ${hosts} /etc/hosts && xargs -a ${list} -n 2 -P 4 sh -c "$0"`;
  const { stderr } = await served.debian.spawn(served.lab.client, 'sh', ['-c', script, command]).exited;
  process.stderr.write(stderr);
  return visits.map(([, folder]) => sha256(readFileSync(join(folder, 'file'), { flag: 'a+' })));
}

const curl: Visitor = (served, { beginsByTcp }) => {
  const fetch = `curl --disable --noproxy '*' --fail --silent --show-error --max-time 20 --cacert ${served.authority.certFile} \\
    --resolve $0:443:${SERVICE} https://$0/file`;
  const by = (version: string): string =>
    `[ "$(${fetch} --alt-svc $1/alt-svc --output $1/${version} --write-out '%{http_version}')" = ${version} ]`;
  return fromShell(
    served,
    beginsByTcp
      ? `${by('1.1')} && ${by('3')} && cmp $1/1.1 $1/3 && mv $1/3 $1/file`
      : `${fetch} --http3-only --output $1/file`,
  );
};

/** It alone can also migrate by its own will, to a new port and a new CID. */
const ngtcp2: Visitor = (served, { migrates, splitsHello }) =>
  fromShell(
    served,
    `gtlsclient --quiet --exit-on-all-streams-close --timeout=20s --download=$1 \\
      ${splitsHello ? '--groups=-GROUP-ALL:+GROUP-X25519:+GROUP-FFDHE8192' : ''} \\
      ${migrates ? '--change-local-addr=100ms --delay-stream=200ms' : ''} $0 443 https://$0/file`,
  );

/** In the page. It gives a digest only if the file has come by TCP, and then the same by HTTP/3. */
const BY_BOTH = `async (name) => {
  const first = await get(name);
  // The page itself may have taught the browser its own name's Alt-Svc.
  const began = name === location.host ? performance.getEntriesByType('navigation')[0].nextHopProtocol : first.protocol;
  let later = first;
  for (let tries = 0; tries < 100 && later.protocol !== 'HTTP/3.0' && later.digest === first.digest; tries++) {
    await new Promise((resolve) => setTimeout(resolve, 20 * tries));
    later = await get(name);
  }
  return /^http.1/i.test(began) && later.protocol === 'HTTP/3.0' && later.digest === first.digest ? later : {};
}`;

async function browse(
  served: Sites,
  { beginsByTcp }: Trial,
  program: string,
  folder: string,
  options: string[],
): Promise<string[]> {
  served.lab.net.file(
    `${DOMAINS[0]}/index.html`,
    `<!doctype html>
    <link rel="icon" href="data:,">
    <script type="module">
      const get = async (name) => {
        const response = await fetch('https://' + name + '/file', { cache: 'no-store' });
        const hash = await crypto.subtle.digest('SHA-256', await response.arrayBuffer());
        return { digest: btoa(String.fromCharCode(...new Uint8Array(hash))), protocol: response.headers.get('Protocol') };
      };
      const visit = ${beginsByTcp ? BY_BOTH : 'get'};
      const digests = [];
      for (const name of ${JSON.stringify(served.names)}) {
        try {
          digests.push((await visit(name)).digest);
        } catch {
          digests.push('failed');
        }
      }
      console.log('fetched <' + digests + '>');
    </script>`,
  );
  const env = { HOME: folder, TMPDIR: folder };
  const browser = served.lab.client.spawn(
    program,
    ['--headless', ...options, `https://${served.names[0]}/`],
    { env },
  );
  try {
    return /fetched <(.*)>/.exec(await browser.line('fetched <', { timeoutMs: PATIENCE_MS }))![1].split(',');
  } finally {
    browser.kill();
    await browser.exited;
  }
}

const chromium: Visitor = (served, trial) => {
  const folder = newFolder(served);
  const keys = served.sites.map(({ keyFile }) => createPublicKey(readFileSync(keyFile)));
  return browse(served, trial, 'chromium', folder, [
    ...['--no-sandbox', '--disable-gpu', '--no-proxy-server', '--disable-background-networking'],
    ...['--enable-logging=stderr', `--user-data-dir=${folder}`],
    // It takes a private certificate over QUIC only from hosts that this names. With another port, it forces nothing.
    `--origin-to-force-quic-on=${served.names.map((name) => `${name}:${trial.beginsByTcp ? 1 : 443}`)}`,
    `--host-resolver-rules=${DOMAINS.map((domain) => `MAP *.${domain} ${SERVICE}`)}, MAP * ~NOTFOUND`,
    `--ignore-certificate-errors-spki-list=${keys.map((key) => sha256(key.export({ type: 'spki', format: 'der' })))}`,
  ]);
};

const firefox: Visitor = (served, trial) => {
  const folder = newFolder(served);
  const preferences = Object.entries({
    'network.proxy.type': 0,
    'network.trr.mode': 5,
    'devtools.console.stdout.content': true,
    'network.http.http3.disable_when_third_party_roots_found': false,
    'network.dns.forceResolve': SERVICE,
    ...(!trial.beginsByTcp && {
      'network.http.http3.force-use-alt-svc-mapping-for-testing': true,
      'network.http.http3.alt-svc-mapping-for-testing': served.names.map((name) => `${name};h3=:443`).join(),
    }),
  });
  const lines = preferences.map((pair) => `user_pref(${JSON.stringify(pair).slice(1, -1)});\n`);
  writeFileSync(join(folder, 'user.js'), lines.join(''));
  execFileSync('certutil', ['-N', '--empty-password', '-d', folder]);
  execFileSync('certutil', ['-A', '-n', 'sites', '-t', 'C,,', '-i', served.authority.certFile, '-d', folder]);
  return browse(served, trial, 'firefox-esr', folder, ['--no-remote', '--profile', folder]);
};

export const VISITORS = { curl, ngtcp2, chromium, firefox };
export type Client = keyof typeof VISITORS;

export const TOOLS: Partial<Record<Client, string[]>> = {
  chromium: ['chromium'],
  firefox: ['firefox-esr', 'certutil'],
};
