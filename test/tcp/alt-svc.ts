// A browser's first visit: over TCP, and from there to HTTP/3. `scripts/long-run.sh tcp` runs it.
import assert from 'node:assert/strict';
import { createHash, X509Certificate } from 'node:crypto';
import { mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Lab } from '../../testbed/lab.js';
import { needs } from '../support/needs.js';
import { attachIn, configure, pathsNamed, startSetup, type Setup } from './services.js';

// Chromium goes on using an idle TCP connection, so the page asks until nginx names HTTP/3.
const PAGE = `<!doctype html>
<link rel="icon" href="data:,">
<script type="module">
  const [{ nextHopProtocol }] = performance.getEntriesByType('navigation');
  let answer = '';
  for (let tries = 0; tries < 100 && !answer.endsWith('HTTP/3.0'); tries++) {
    await new Promise((resolve) => setTimeout(resolve, 200));
    answer = await (await fetch('/who', { cache: 'no-store' })).text();
  }
  console.log('opened by ' + nextHopProtocol + ', then ' + answer);
</script>`;

const PATHS = pathsNamed(/^(nat-4-4|l2-6-6)/);

describe('Chromium, with stock nginx behind one service', function () {
  this.timeout(180_000);
  let lab: Lab, setup: Setup;

  before(async function () {
    needs(this, 'chromium');
    setup = await startSetup(this, { octets: 1000, paths: PATHS });
    ({ lab } = setup);
    lab.net.file('www/page.html', PAGE);
    configure(setup);
    await attachIn(lab, 'native');
  });
  after(() => lab?.net.close());

  for (const { name, address, family } of PATHS) {
    it(`opens a page over TCP, learns Alt-Svc and goes on over HTTP/3: ${name}`, async () => {
      const folder = mkdtempSync(join(lab.net.folder, 'chromium-'));
      const key = new X509Certificate(readFileSync(setup.site.certFile)).publicKey.export({
        type: 'spki',
        format: 'der',
      });
      const options = [
        ...['--headless', '--no-sandbox', '--disable-gpu', '--no-first-run', '--no-proxy-server'],
        ...['--enable-logging=stderr', '--disable-background-networking', '--disable-component-update'],
        `--user-data-dir=${folder}`,
        `--host-resolver-rules=MAP example.com ${family === 4 ? address : `[${address}]`}, MAP * ~NOTFOUND`,
        `--ignore-certificate-errors-spki-list=${createHash('sha256').update(key).digest('base64')}`,
        // Chromium takes a private certificate over QUIC only from hosts that this option names. With another
        // port than the page's, it forces nothing.
        '--origin-to-force-quic-on=example.com:1',
      ];
      const chromium = lab.client.spawn('chromium', [...options, 'https://example.com/page.html'], {
        env: { HOME: folder, TMPDIR: folder },
      });
      try {
        assert.match(
          await chromium.line('opened by', { timeoutMs: 120_000 }),
          /opened by http\/1\.1, then web-\d HTTP\/3\.0/,
        );
      } finally {
        chromium.kill();
        await chromium.exited;
      }

      const { stdout } = await lab.run('status', '--service', name, '--json');
      const [{ outcomes, tcp }] = JSON.parse(stdout).balancers[0].services;
      assert.ok(outcomes.forward_hash > 0 && tcp.outcomes.forward_hash > 0);
    });
  }
});
