// What operators and failures do to a balancer while it carries transfers.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Interface } from '../../testbed/netns.js';
import { askAgent, METRICS, rewriteConfiguration, SERVERS, SERVICES, startAgent, type Site } from './site.js';

export type Disturbances = Record<string, (site: Site) => Promise<unknown>>;

const SCRAPE = `process.exitCode = Number(!(await (await fetch(process.argv[1])).text()).includes('proxied'))`;

async function flap({ random }: Site, { host, name }: Interface): Promise<void> {
  host.ip(`link set ${name} down`);
  await sleep(random.int(50, 1200));
  host.ip(`link set ${name} up`);
}

export const OPERATIONS: Disturbances = {
  async reloads(site) {
    rewriteConfiguration(site);
    await site.lab.run('reload', 'eth0');
  },
  async 'reloads by signal'(site) {
    rewriteConfiguration(site);
    await askAgent(site.lab, 'SIGHUP', 'is live');
  },
  'Retry switches': (site) => site.lab.run('retry', 'eth0', site.random.pick(['active', 'inactive', 'auto'])),
  async drains(site) {
    const server = [site.random.pick(SERVERS), '--service', site.random.pick(SERVICES).name];
    await site.lab.run('drain', 'eth0', ...server);
    await site.lab.run('undrain', 'eth0', ...server);
  },
  scrapes: ({ lab }) => lab.balancer.node(SCRAPE, `http://${METRICS}/metrics`).succeeded(),
};

export const FLAPS: Disturbances = {
  'flaps of the carrier': (site) => flap(site, site.lab.balancer.link.peer),
  "flaps of a server's link": (site) => flap(site, site.random.pick(site.lab.servers).link.peer),
  async 'flaps of the interface'(site) {
    await flap(site, site.lab.balancer.link);
    site.lab.balancer.gateway(...Object.values(site.lab.router.address));
  },
};

export const RESTARTS: Disturbances = {
  async 'agent kills'(site) {
    await site.lab.agent.stop('SIGKILL');
    await sleep(site.random.int(0, 2500));
    await startAgent(site);
  },
  async 'agent takeovers'(site) {
    const previous = site.lab.agent;
    await startAgent(site);
    await previous.succeeded();
  },
};
