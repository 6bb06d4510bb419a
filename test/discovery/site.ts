// The busy site with its servers in dnsmasq: they grow from 2 to 20, the resolver dies for a minute, and they shrink
// to 3. No change excuses a failure.
//
//   scripts/long-run.sh discovery [nat|l2]
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { until, type Process } from '../../testbed/netns.js';
import { listening } from '../../testbed/peers.js';
import { fetchTrixie } from '../../testbed/trixie.js';
import { now } from '../site/ledger.js';
import { runSite } from '../site/run.js';
import { attach, buildSite, MODES, type Site } from '../site/site.js';
import { setResolvConf } from './name-server.js';

const NAME = 'web.example.com';
/** Longer than any silence of the clients. */
const IDLE_SECONDS = 65;
const SECONDS = 200;

class Dnsmasq {
  private process?: Process;
  private readonly host;

  constructor(private readonly site: Site) {
    this.host = site.lab.client;
    for (const host of site.lab.balancers) setResolvConf(host, `nameserver ${this.host.address[4]}\n`);
  }

  publish(servers: readonly { address: string }[]): void {
    this.site.lab.net.file('zone', servers.map(({ address }) => `${address} ${NAME}\n`).join(''));
    this.process?.signal('SIGHUP');
  }

  async start(): Promise<void> {
    this.process = this.host.spawn('dnsmasq', [
      ...['--keep-in-foreground', '--conf-file=/dev/null', '--pid-file', '--user=root', '--log-facility=-'],
      ...['--no-resolv', '--no-hosts', '--local=/example.com/', '--local-ttl=2'],
      `--addn-hosts=${this.site.lab.net.folder}/zone`,
    ]);
    await listening(this.host, this.process, 53);
  }

  async kill(): Promise<void> {
    this.process!.kill();
    await this.process!.exited;
    this.process = undefined;
  }
}

async function operate(site: Site, dnsmasq: Dnsmasq): Promise<void> {
  const start = now();
  const note = (text: string) => {
    site.ledger.note(text);
    console.log(`${(now() - start).toFixed(0).padStart(4)} s  ${text}`);
  };
  const allServices = async (holds: (service) => boolean) => (await site.lab.status()).services.every(holds);
  const waitFor = (what: string, holds: (service) => boolean, seconds = 60) =>
    until(what, () => sleep(2000).then(() => allServices(holds)), 1000 * seconds).then(() => note(what));
  const accepting = ({ servers }) => servers.filter((server) => server.accepting).length;
  const program = () => /prog\/xdp id (\d+)/.exec(site.lab.balancer.ip('link show eth0'))![1];
  const firstProgram = program();

  await sleep(5000);
  for (const count of [5, 12, 20]) {
    dnsmasq.publish(site.servers.slice(0, count));
    await waitFor(
      `${count} servers have had clients`,
      ({ servers }) => servers.filter(({ packets, tcp }) => packets + tcp.packets > 0).length === count,
    );
  }

  await dnsmasq.kill();
  const minute = sleep(60_000);
  await waitFor('the resolver is reported dead', ({ discovery }) => !discovery[0].ok);
  await sleep(20_000);
  await site.lab.agent!.stop('SIGKILL');
  await attach(site);
  note('a new agent runs');
  await minute;
  assert.ok(await allServices((service) => accepting(service) === 20), 'all 20 servers are still in use');
  await dnsmasq.start();
  await waitFor('the resolver is back after a minute', ({ discovery }) => discovery[0].ok);

  // Both of the first two go, as they have the oldest connections.
  const staying = site.servers.slice(8, 11);
  dnsmasq.publish(staying);
  await waitFor('17 servers drain', (service) => accepting(service) === 3);
  const drainedAt = now();
  site.ledger.forbid({
    text: 'it was new, and reached a server that had left DNS',
    covers: ({ server, began }) =>
      began > drainedAt && !!server && !staying.some(({ name }) => name === server),
  });
  await waitFor('3 servers are left', ({ servers }) => servers.length === 3, 3 * IDLE_SECONDS);
  await sleep(5000);
  assert.equal(program(), firstProgram, 'the program was replaced');
  note('the program is still the first');
}

const modes = MODES.filter((mode) => mode === (process.argv[2] ?? mode));
if (modes.length === 0 || process.getuid?.() !== 0) {
  console.error('Usage: scripts/long-run.sh discovery [nat|l2]');
  process.exit(2);
}

let passed = true;
for (const mode of modes) {
  console.log(`\n## ${mode}\n`);
  const site = buildSite(mode, await fetchTrixie(), 20);
  const [service] = site.conf.services;
  service.servers = [{ address: service.servers[0].address.replace(/^[^:]+/, NAME) }];
  service.idle_timeout = IDLE_SECONDS;
  const dnsmasq = new Dnsmasq(site);
  dnsmasq.publish(site.servers.slice(0, 2));
  await dnsmasq.start();
  const { problems } = await runSite(site, '1', SECONDS, () => operate(site, dnsmasq));
  passed &&= problems.length === 0;
}
console.log(passed ? '\nThe site passed.' : '\nThe site failed.');
process.exit(passed ? 0 : 1);
