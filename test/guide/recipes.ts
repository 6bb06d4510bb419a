// Follows each recipe of docs/tasks as written, on new machines and from where it says that it starts.
import assert from 'node:assert/strict';

import { copyFileSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parse } from 'jsonc-parser';
import { checkSources } from '../../testbed/filters.js';
import { MACHINE_TOOLS } from '../../testbed/machine.js';
import { Network, until } from '../../testbed/netns.js';
import { createSite, listening } from '../../testbed/peers.js';
import { startCaddy, startTraefik, type WebServer } from '../../testbed/stock-servers.js';
import { buildDeb } from '../package/build-deb.js';
import { needs, needsCondaForge } from '../support/needs.js';
import { follow, stepsOf, type Step } from './blocks.js';
import { downloadDuring, downloadMigrating, offerDownload } from './downloads.js';
import { bootSite, type Site } from './site.js';

const MIGRATIONS = 10;
const SERVERS = ['web-1', 'web-2'];
const ASK_WHO = `dns.setServers(['192.0.2.10']); dns.promises.resolveTxt('who.example.com').then(console.log)`;

describe('the recipe for', function () {
  this.timeout(900_000);
  let folder: string, deb: string, net: Network, site: Site;

  before(async function () {
    needs(this, ...MACHINE_TOOLS, 'openssl', 'nft', 'dnsmasq');
    folder = mkdtempSync(join(tmpdir(), 'quiclb-recipes-'));
    deb = await buildDeb(folder);
  });
  beforeEach(async () => {
    net = new Network();
    site = await bootSite(net, deb);
    await offerDownload(net, [site['web-1'], site['web-2']]);
  });
  afterEach(() => net?.close());
  after(() => folder && rmSync(folder, { recursive: true }));

  async function run(...pages: Step[][]): Promise<void> {
    for (const step of pages.flat()) await follow(site, step);
  }

  /** Rejects unless requests over HTTP/2 and HTTP/3 each get such a greeting. */
  async function greets(greeting: RegExp, name = 'www.example.com'): Promise<void> {
    for (const version of ['--http2', '--http3-only'])
      assert.match(await site.client.run(`curl -fsS ${version} https://${name}/hello`), greeting);
  }
  const SEES_CLIENT = /^Hello 198\.51\.100\.2 /;

  /** Returns the answers to a stream of requests, and rejects if one fails. */
  async function requestDuring(names: string[], disturb: () => Promise<void>): Promise<string> {
    const requests = site.client.spawn(`
      until read -r -t 0; do
        for name in ${names.join(' ')}; do curl -fsS --http2 https://$name/hello </dev/null; done
        sleep 0.1
      done`);
    await disturb();
    requests.child.stdin.end();
    return (await requests.succeeded()).stdout;
  }

  async function startDns(): Promise<void> {
    for (const name of SERVERS) {
      const { host } = site[name];
      const dnsmasq = host.spawn('dnsmasq', [
        ...['--keep-in-foreground', '--conf-file=/dev/null', '--pid-file', '--user=root', '--log-facility=-'],
        ...['--no-resolv', '--no-hosts', `--txt-record=who.example.com,${name}`],
      ]);
      await listening(host, dnsmasq, 53);
    }
  }

  async function bothAnswerDns(): Promise<void> {
    const answered = new Set<string>();
    await until('both servers to answer', async () => {
      const { stdout } = await site.client.host.spawn(process.execPath, ['-e', ASK_WHO]).succeeded();
      return answered.add(stdout).size === SERVERS.length;
    });
  }

  it('nat follows migrations with nothing on the servers', async () => {
    await run(stepsOf('tasks/nat'));
    await greets(/^Hello 192\.0\.2\.11 /);
    await downloadMigrating(site.client, MIGRATIONS);
    await site['web-1'].run('! command -v quiclb-xdp');
  });

  it('nginx answers with Retry, and follows migrations without the agent', async () => {
    await run(stepsOf('guide'), stepsOf('tasks/nginx'));
    const onBalancers = (script: string) =>
      Promise.all(['lb-1', 'lb-2'].map((name) => site[name].run(script)));
    await onBalancers('sudo quiclb-xdp retry active');
    await greets(SEES_CLIENT);
    assert.match((await onBalancers('sudo quiclb-xdp status')).join(), /retry_sent [1-9]/);
    await onBalancers('sudo quiclb-xdp retry inactive; sudo systemctl stop quiclb-xdp@eth0');
    await downloadMigrating(site.client, MIGRATIONS);
    await site['web-1'].run('test ! -e /etc/quiclb-xdp/retry');
  });

  it('several sites gives each name its own server', async () => {
    await run(stepsOf('guide'), stepsOf('tasks/several-sites'));
    for (let round = 0; round < 5; round++) {
      await greets(/ from web-1 /);
      await greets(/ from web-2 /, 'shop.example.com');
    }
  });

  it('DNS answers from both servers, beside the web site', async () => {
    await startDns();
    await run(stepsOf('guide'), stepsOf('tasks/dns'));
    await bothAnswerDns();
    await greets(SEES_CLIENT);
  });

  it('a cloud passes a source check, and keeps downloads when the address moves', async () => {
    const allow = (name: string, ...addresses: string[]) => checkSources(site[name].link, addresses);
    allow('web-1', '192.0.2.21');
    allow('web-2', '192.0.2.22');
    allow('lb-1', '192.0.2.11', '192.0.2.10');
    const undo = allow('lb-2', '192.0.2.12');
    const steps = stepsOf('tasks/cloud');
    await run(stepsOf('guide', '## 3.'), steps);
    await greets(SEES_CLIENT);
    await downloadDuring(site.client, async () => {
      // The cloud's part in a failover.
      site['lb-1'].cutPower();
      undo();
      allow('lb-2', '192.0.2.12', '192.0.2.10');
      site['lb-2'].gateway.ip('route add 192.0.2.10 via 192.0.2.12');
      await follow(site, { ...steps[steps.length - 1], hosts: ['lb-2'] });
    });
  });

  it('a deploy loses no request', async () => {
    await run(stepsOf('guide'));
    const stdout = await requestDuring(['www.example.com'], () => run(stepsOf('tasks/deploy')));
    for (const name of SERVERS) assert.ok(stdout.includes(` from ${name} `), name);
  });

  it('direct return shows the client, by l2 and then by gue', async () => {
    const onLink = stepsOf('tasks/direct-return', '## Servers behind routers');
    await run(stepsOf('tasks/nat'), onLink);
    await greets(SEES_CLIENT);
    await run(stepsOf('tasks/direct-return').slice(onLink.length));
    await greets(SEES_CLIENT);
    assert.match(await site['lb-1'].run('sudo quiclb-xdp status'), /^service web on .*, gue/m);
  });

  it('Caddy and Traefik by name, with DNS and behind a source check, loses no request in a deploy', async function () {
    await needsCondaForge(this);
    const NAMES = ['www.example.com', 'shop.example.com'];
    const files = createSite(net);
    copyFileSync(join(net.folder, 'small'), join(files.root, 'small'));
    for (const name of ['index.html', 'hello']) writeFileSync(join(files.root, name), 'Hello');
    // Each server has Caddy for the first name, and Traefik on another port for the second.
    const start = (name: string): Promise<WebServer[]> =>
      Promise.all([
        startCaddy(site[name].host, files, { names: [NAMES[0]] }),
        startTraefik(site[name].host, files, { port: 8443 }),
      ]);
    const running: Record<string, WebServer[]> = {};
    for (const [index, name] of SERVERS.entries()) {
      await site[name].run('sudo systemctl stop nginx');
      checkSources(site[name].link, [`192.0.2.${21 + index}`]);
      running[name] = await start(name);
    }
    const first = SERVERS.map((name) => running[name]);
    await startDns();

    const [file, ...apply] = stepsOf('tasks/dns');
    const conf = parse(file.text);
    conf.services[0].routes = parse(stepsOf('tasks/several-sites')[0].text).services[0].routes;
    conf.services[0].servers.push(
      ...[21, 22].map((last) => ({ address: `192.0.2.${last}:8443`, group: 'shop' })),
    );
    await run(stepsOf('guide'), [{ ...file, text: JSON.stringify(conf) }], apply);
    await bothAnswerDns();
    for (const name of NAMES) await greets(/Hello/, name);
    await downloadMigrating(site.client, MIGRATIONS);

    const [, drain, , undrain] = stepsOf('tasks/deploy')[0].text.split('\n');
    await requestDuring(NAMES, async () => {
      for (const name of SERVERS) {
        await site[name].run(drain.replace('75s', '5s'));
        for (const application of running[name]) application.kill();
        await Promise.all(running[name].map(({ exited }) => exited));
        running[name] = await start(name);
        await site[name].run(undrain);
      }
    });
    for (const application of first.flat())
      assert.deepEqual([...new Set(application.requests().map(({ client }) => client))], ['198.51.100.2']);
  });
});
