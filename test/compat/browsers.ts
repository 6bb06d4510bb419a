// Headless browsers. They load a page from the server under test, and its script reports on the console.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { createHash, X509Certificate } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { certificate, createSite } from '../../testbed/peers.js';
import { PATIENCE_SECONDS, returns, type Client, type Visit } from './clients.js';
import { SERVICE } from './rig.js';

const page = (path: string, pausesMs: number[]): string => `<!doctype html>
<link rel="icon" href="data:,">
<script type="module">
  const digests = [];
  try {
    for (const pause of ${JSON.stringify(pausesMs)}) {
      await new Promise((resolve) => setTimeout(resolve, pause));
      const signal = AbortSignal.timeout(${1000 * PATIENCE_SECONDS});
      const body = await (await fetch('${path}', { cache: 'no-store', signal })).arrayBuffer();
      digests.push(btoa(String.fromCharCode(...new Uint8Array(await crypto.subtle.digest('SHA-256', body)))));
    }
  } catch (error) {
    digests.push(error);
  }
  console.log('fetched [' + digests + ']');
</script>`;

const sha256 = (octets: Buffer): string => createHash('sha256').update(octets).digest('base64');

/** The gateway passes no TCP, so whatever arrives has come over QUIC. */
function browser(name: string, program: string, optionsFor: (visit: Visit) => string[]): Client {
  return {
    name,
    protocol: 'h3',
    actions: ['resume', 'send early'],
    keepsConnections: true,
    async visit(visit) {
      const { rig, size, action, folder, keyLog } = visit;
      const { path, content } = createSite(rig.net, size);
      const pausesMs = returns(action) ? [0, 1000 * rig.setup.idleSeconds + 1500] : [0];
      rig.net.file(`www${path}.html`, page(path, pausesMs));

      const running = rig.client.spawn(program, [...optionsFor(visit), `https://example.com${path}.html`], {
        env: { HOME: folder, TMPDIR: folder, SSLKEYLOGFILE: keyLog },
      });
      try {
        const report = await running
          .line('fetched [', { timeoutMs: 3000 * PATIENCE_SECONDS })
          .catch((error) => assert.fail(running.running ? 'the page did not finish' : error));
        const expected = `fetched [${pausesMs.map(() => sha256(content))}]`;
        assert.ok(report.includes(expected), 'the download is not intact');
      } finally {
        running.kill();
        await running.exited;
      }
    },
  };
}

export const chromium = browser('Chromium', 'chromium', ({ rig, folder }) => {
  const { publicKey } = new X509Certificate(readFileSync(certificate(rig.net).certFile));
  return [
    ...['--headless', '--disable-gpu', '--no-first-run', '--no-proxy-server', '--enable-logging=stderr'],
    ...['--disable-background-networking', '--disable-component-update', '--disable-sync'],
    ...(process.getuid?.() === 0 ? ['--no-sandbox'] : []),
    `--user-data-dir=${folder}`,
    '--origin-to-force-quic-on=example.com:443',
    `--host-resolver-rules=MAP example.com ${SERVICE}, MAP * ~NOTFOUND`,
    `--ignore-certificate-errors-spki-list=${sha256(publicKey.export({ type: 'spki', format: 'der' }))}`,
  ];
});

const FIREFOX_PREFERENCES = {
  'devtools.console.stdout.content': true,
  'network.dns.forceResolve': SERVICE,
  'network.proxy.type': 0,
  'network.http.http3.alt-svc-mapping-for-testing': 'example.com;h3=:443',
  'network.http.http3.force-use-alt-svc-mapping-for-testing': true,
  'network.http.http3.disable_when_third_party_roots_found': false,
  'network.captive-portal-service.enabled': false,
  'network.connectivity-service.enabled': false,
  'network.trr.mode': 5,
  'app.normandy.enabled': false,
  'datareporting.policy.dataSubmissionEnabled': false,
};

export const firefox = browser('Firefox', 'firefox-esr', ({ rig, folder }) => {
  const preferences = Object.entries(FIREFOX_PREFERENCES).map(
    ([name, value]) => `user_pref("${name}", ${JSON.stringify(value)});\n`,
  );
  writeFileSync(join(folder, 'user.js'), preferences.join(''));
  execFileSync('certutil', ['-N', '--empty-password', '-d', folder]);
  execFileSync('certutil', ['-A', '-n', 'authority', '-t', 'C,,', '-i', rig.authority, '-d', folder]);
  return ['--headless', '--no-remote', '--profile', folder];
});
