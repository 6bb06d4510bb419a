// What happens to the site under `join`. It has two rounds, and the changes of a round overlap: a server is deployed,
// a balancer dies and a cold one takes its place, and the pool doubles. In the second, a server dies as well.
// At the end, no balancer or nginx is left that was in use at the start.
import { setTimeout as sleep } from 'node:timers/promises';
import { endpoint } from '../../testbed/addresses.js';
import { mute } from '../../testbed/filters.js';
import type { Member } from '../../testbed/lab.js';
import { cli } from '../../testbed/netns.js';
import type { Trixie } from '../support/trixie.js';
import { dieAndReturn } from './changes/server-death.js';
import { deadBalancerExcuse, reshuffleExcuse } from './excuses.js';
import { now } from './ledger.js';
import type { Nginx } from './nginx.js';
import type { Run } from './parts.js';
import { attach, buildSite, join, PORT, reload, SERVER_PORTS, withUnusualPool, type Site } from './site.js';

/** Twice as many as a ranking holds, so some connections need the roll call. */
const SERVERS = 8;
/** From a balancer's death until the router takes it out, as with BFD. */
const DETECTION_MS = [300, 900] as const;
/** Each change begins within this time of its round's drain. */
const SPREAD_MS = 3000;

/** A drain lasts for the longest connection and then nginx's idle timeout, so those follow from the run's length. */
export function buildJoinedSite(debian: Trixie, seconds: number): Site {
  return buildSite('join', debian, SERVERS, Math.max(3, Math.min(60, Math.round((seconds - 15) / 5))));
}

export async function upheave(run: Run): Promise<void> {
  const { site, random } = run;
  const [first, spare] = [site.lab.balancers.slice(0, 2), site.lab.balancers.slice(2)];
  const fleet = new Fleet(run, first);
  const [doomed, deployed] = [random.shuffled(first), random.shuffled(site.servers.slice(0, 2))];
  const soon = (change: () => Promise<void>) => sleep(random.int(0, SPREAD_MS)).then(change);

  site.ledger.excuse(reshuffleExcuse(site.unusualPools, run.loads));
  await sleep(500 * site.longestSeconds);
  for (const round of [0, 1]) {
    const victim = random.pick(site.servers.slice(2, 4));
    await Promise.all([
      deploy(site, deployed[round]),
      soon(() => fleet.replace(doomed[round], spare[round])),
      soon(() => fleet.doublePool()),
      round === 1 && soon(() => withUnusualPool(site, () => dieAndReturn(run, victim))),
    ]);
  }
  await sleep(1000 * Math.max(2, run.due - now()));
}

/** As docs/tasks/deploy.md says, but nginx is killed. So a connection fails if the wait has ended too soon. */
async function deploy(site: Site, server: Nginx): Promise<void> {
  const { ledger } = site;
  const { host, name, idleSeconds } = server;
  const drain = cli(host, 'join', '--drain', '--wait', '--idle', `${idleSeconds}s`);
  await withUnusualPool(site, async () => ledger.note(`${name}: ${await drain.line('drained; told')}`));
  const span = { from: now(), to: Infinity };
  ledger.forbid({
    text: `it was new, and reached the drained ${name}`,
    covers: ({ server, began, ended, answered = ended }) =>
      server === name && began > span.from && answered < span.to,
  });
  await drain.succeeded();
  await server.kill();
  await server.start();
  span.to = now();
  await withUnusualPool(site, async () => void (await cli(host, 'join', '--undrain').succeeded()));
  ledger.note(`${name} is restarted and undrained`);
}

class Fleet {
  /** Those that the router uses. */
  private readonly routed: Set<Member>;
  /** For each balancer that lives or is starting: resolves once it is attached. */
  private readonly attached: Map<Member, Promise<void>>;

  constructor(
    private readonly run: Run,
    balancers: Member[],
  ) {
    this.routed = new Set(balancers);
    this.attached = new Map(balancers.map((balancer) => [balancer, Promise.resolve()]));
  }

  async replace(victim: Member, cold: Member): Promise<void> {
    const { site, random, loads } = this.run;
    const from = now();
    this.attached.delete(victim);
    mute(victim.link);
    site.agents.get(victim).kill();
    site.ledger.note(`${victim.name} is dead`);
    await sleep(random.int(...DETECTION_MS));
    this.routed.delete(victim);
    this.route();
    site.ledger.excuse(deadBalancerExcuse(victim.name, { from, to: now() }, loads));

    this.attached.set(cold, attach(site, cold));
    await this.attached.get(cold);
    this.routed.add(cold);
    this.route();
  }

  /** In the two steps of docs/tasks/change.md, and one balancer after the other. So for a while they disagree. */
  async doublePool(): Promise<void> {
    const { site } = this.run;
    const [service] = site.conf.services;
    const old = service.servers;
    const added = site.servers.slice(old.length, 2 * old.length);
    const grown = (fields = {}) => [
      ...old,
      ...added.map(({ address }) => ({ address: endpoint(address, SERVER_PORTS[PORT]), ...fields })),
    ];
    await join(site, added, { services: [{ ...service, servers: grown() }] });
    service.servers = grown({ down: true });
    await this.reloadAll();
    service.servers = grown();
    await withUnusualPool(site, () => this.reloadAll());
    site.ledger.note(`the pool has ${service.servers.length} servers`);
  }

  private async reloadAll(): Promise<void> {
    for (const [balancer, attached] of this.attached) {
      await attached;
      await reload(this.run.site, balancer);
    }
  }

  private route(): void {
    const { lab, ledger } = this.run.site;
    lab.routeTo(...this.routed);
    ledger.note(`the router uses ${[...this.routed].map(({ name }) => name).join(' and ')}`);
  }
}
