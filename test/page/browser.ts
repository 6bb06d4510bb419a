// The status page in Chromium: `scripts/long-run.sh page`. Screenshots go to the folder that SCREENSHOTS names.
// docs/images/status-page.png is 4-servers-wide.png from a run with SCREENSHOTS set to a folder, after `pngquant 48`.
import assert from 'node:assert/strict';
import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { chromium, type Browser, type Page } from 'playwright-core';
import { SAMPLES } from '../../src/agent/page/history.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import {
  cidOf,
  METRICS,
  openPeers,
  server,
  service,
  shortHeader,
  startAttach,
  VIP4,
  type Peers,
} from '../network/status-peers.js';
import { needs } from '../support/needs.js';

const MARKUP = '<img src=x onerror=alert(1)></td><script>alert(2)</script>&amp;"\'';
const SCREENS = { wide: { width: 1100, height: 600 }, narrow: { width: 360, height: 700 } };

describe('the status page in Chromium', function () {
  this.timeout(300_000);
  let lab: Lab, peers: Peers;
  let browser: Browser;
  let page: Page;
  let complaints: string[];

  beforeEach(async function () {
    needs(this, ...LAB_TOOLS, 'chromium');
    lab = new Lab({ servers: 4 });
    peers = openPeers(lab);
    const inHost = `#!/bin/sh\nexec ip netns exec ${lab.balancer.namespace} chromium "$@"\n`;
    const executablePath = lab.net.file('chromium', inHost);
    chmodSync(executablePath, 0o755);
    browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--no-proxy-server'] });
    page = await browser.newPage({ viewport: SCREENS.wide });
    page.setDefaultTimeout(60_000);
    complaints = [];
    page.on('pageerror', ({ message }) => complaints.push(message));
    page.on('console', (message) => complaints.push(message.text()));
    page.on('dialog', (dialog) => complaints.push(`a dialog: ${dialog.message()}`));
    page.on('request', (request) => {
      const isOwn = request.method() === 'GET' && new URL(request.url()).host === METRICS;
      if (!isOwn) complaints.push(`${request.method()} ${request.url()}`);
    });
  });

  afterEach(async () => {
    await browser?.close();
    await lab?.net.close();
  });

  async function open(...services: object[]) {
    const agent = startAttach(lab, services, '--metrics', METRICS);
    await agent.line('attached', { timeoutMs: 120_000 });
    await page.goto(`http://${METRICS}/`);
    await rows().first().waitFor();
    return agent;
  }

  const rows = () => page.locator('.servers tbody tr');

  async function checkOnEachScreen(name: string): Promise<void> {
    for (const [screen, size] of Object.entries(SCREENS)) {
      await page.setViewportSize(size);
      assert.equal(await page.evaluate('document.documentElement.scrollWidth'), size.width, screen);
      const folder = process.env.SCREENSHOTS;
      if (folder) await page.screenshot({ path: join(folder, `${name}-${screen}.png`), fullPage: true });
    }
    assert.deepEqual(complaints, []);
  }

  it('shows four servers under traffic, and follows their states', async () => {
    // Three of them answer Version Negotiation, and everything else with an echo.
    for (const { socket } of peers.servers) socket.close();
    const answering = `
      const socket = (await import('node:dgram')).createSocket('udp4').on('message', (packet, { port, address }) => {
        const scidAt = 6 + packet[5];
        const cids = [packet.subarray(scidAt, scidAt + 1 + packet[scidAt]), packet.subarray(5, scidAt)];
        const versions = Buffer.concat([Buffer.from([0x80, 0, 0, 0, 0]), ...cids, Buffer.from([0, 0, 0, 1])]);
        socket.send(packet[0] & 0x80 ? versions : packet, port, address);
      }).bind(8443, () => console.log('bound'));`;
    await Promise.all(lab.servers.slice(0, 3).map((host) => host.node(answering).line('bound')));
    await open(service({ health: true, servers: [1, 2, 3, 4].map((n) => server(n)) }));
    await rows()
      .filter({ hasText: /web-4.*unhealthy.*since/ })
      .waitFor();

    const samples = process.env.SCREENSHOTS ? SAMPLES : 6;
    const drawn = async () =>
      (await page.locator('.forwarded polyline').getAttribute('points'))!.split(' ').length;
    let drain: Promise<unknown> | undefined;
    for (let step = 0; step < 20 * samples && (await drawn()) < samples; step++, await sleep(200)) {
      if (step >= 3 * samples) drain ??= lab.run('drain', 'eth0', 'web-3');
      for (let n = 0; n < 60 + 25 * Math.sin(step / 40); n++)
        await peers.client.send(shortHeader(cidOf(1 + (n % (drain ? 2 : 3)))), VIP4, 443);
      if (step % 50 !== 5) continue;
      // A traceroute's probe that passes the router and ends at the balancer, so that the page has a drop to show.
      peers.client.socket.setTTL(2);
      await peers.client.send(shortHeader(cidOf(1)), VIP4, 443);
      peers.client.socket.setTTL(64);
    }
    await drain;
    await rows()
      .filter({ hasText: /web-3.*drained/ })
      .waitFor();
    assert.equal(await rows().count(), 4);
    assert.match(await rows().first().innerText(), /web-1[^]*\bup\b[^]*[1-9][\d.]* kbit\/s/);
    assert.match(await page.locator('.drops').first().innerText(), /ttl_expired\s+The hop limit ran out/);
    await checkOnEachScreen('4-servers');
  });

  it('shows markup in names as text, and says when the agent is gone', async () => {
    const agent = await open(service({ name: MARKUP, servers: [server(1, { name: MARKUP }), server(2)] }));
    assert.equal(await page.locator('h2').first().textContent(), MARKUP);
    assert.equal(await rows().locator('b').first().textContent(), MARKUP);
    assert.equal(await page.locator('main img, main script').count(), 0);
    await page.emulateMedia({ colorScheme: 'dark' });
    await checkOnEachScreen('markup');

    await rows().locator('small').first().selectText();
    await agent.stop();
    await page.getByText('The agent does not answer').waitFor();
    startAttach(
      lab,
      [service({ name: MARKUP, servers: [server(1, { name: MARKUP })] })],
      '--metrics',
      METRICS,
    );
    await until('the page to recover', async () => (await rows().count()) === 1);
    assert.equal(await page.locator('#notice').innerText(), '');
    assert.equal(await page.evaluate('getSelection().toString()'), '192.0.2.21:8443');
  });

  it('pages and filters 2,000 servers', async () => {
    lab.balancer.ip('route add 2001:db8:1::/64 via 2001:db8::1');
    const servers = Array.from({ length: 2000 }, (_, n) => ({
      name: `web-${n}`,
      address: `[2001:db8:1::${n + 1}]:8443`,
      down: n === 1234,
    }));
    await open(service({ servers, cid_configs: undefined }));
    assert.equal(await rows().count(), 50);
    assert.match(await rows().first().innerText(), /web-1234[^]*down/);
    assert.match(await page.locator('.census').innerText(), /1,999 up\s+1 down/);
    await checkOnEachScreen('2000-servers');

    for (const count of [200, 800, 2000]) {
      await page.getByRole('button', { name: 'Show more' }).click();
      assert.equal(await rows().count(), count);
    }
    await page.getByRole('searchbox').fill('web-1999');
    assert.equal(await rows().count(), 1);
    assert.deepEqual(complaints, []);
  });
});
