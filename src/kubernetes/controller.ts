// The part of the agent that `controller` adds. Every node installs the Services. The leader also gives out their
// addresses, reports on them, and answers ARP and NDP.

import { hostname } from 'node:os';
import type { AgentPart } from '../agent/part.js';
import { PeriodicTask } from '../agent/periodic-task.js';
import type { Balancer } from '../balancer/balancer.js';
import { listLinks } from '../kernel/netlink/links.js';
import { Claims } from './addresses/claims.js';
import type { Pool } from './addresses/pool.js';
import type { Client } from './api/client.js';
import { Cluster } from './api/cluster.js';
import { Chore } from './chore.js';
import { Installer, type Settings } from './installer.js';
import { Leadership } from './leadership.js';
import { Responder } from './neighbours/responder.js';
import { Steward } from './steward.js';

const ANSWER_MS = 20;
const RETRY_PODS_MS = 2000;

export class Controller implements AgentPart {
  private balancer?: Balancer;
  private leadership?: Leadership;
  private readonly cluster: Cluster;
  private readonly claims: Claims;
  private readonly installer: Installer;
  private readonly steward: Steward;
  private readonly responder = new Responder(() => this.leadership?.giveWay());
  private readonly answering = new PeriodicTask({ action: 'answer ARP and NDP' }, () =>
    this.responder.turn(),
  );
  private readonly installing = new Chore(
    'follow a change of the Services',
    () => this.hasListed,
    () => this.install(),
  );
  private readonly reporting = new Chore(
    "write the Services' status",
    () => this.hasListed && this.mayWrite,
    () =>
      this.steward.round(
        (service) => this.installer.outcomes.get(service),
        () => this.mayWrite,
      ),
  );

  constructor(
    private readonly client: Client,
    pool: Pool,
    settings: Settings,
  ) {
    const onChange = (): void => [this.installing, this.reporting].forEach((chore) => chore.request());
    this.cluster = new Cluster(client, onChange);
    this.claims = new Claims(client, onChange);
    this.installer = new Installer(pool, settings);
    this.steward = new Steward(client, this.cluster, this.claims, pool);
  }

  reconfigure(balancer: Balancer): void {
    this.balancer = balancer;
    if (this.installer.follow(balancer)) this.installing.request();
    this.answerForAddresses();
  }

  /** Once the agent knows the servers that it has found, so that the first clients reach live ones. */
  async invite(): Promise<void> {
    if (this.balancer) this.start(this.balancer);
  }

  async stop(): Promise<void> {
    this.balancer = undefined;
    this.cluster.stop();
    this.claims.watch.stop();
    const tasks = [this.leadership, this.answering, this.installing, this.reporting];
    await Promise.all(tasks.map((task) => task?.stop()));
    this.responder.close();
  }

  /** Until then the balancer stays as it was found. */
  private get hasListed(): boolean {
    return this.cluster.hasListed && this.claims.watch.hasListed;
  }

  private get mayWrite(): boolean {
    return this.balancer !== undefined && this.leadership?.isConfirmed === true;
  }

  private start({ manifest, runtime }: Balancer): void {
    this.leadership = new Leadership(this.client, {
      // The balancer outlasts its controllers, so one that is restarted in time goes on leading.
      identity: `${hostname()}_${manifest.id}`,
      wasLeading: runtime.get('holds_lease') !== 0,
      isFit: () => this.isFit(),
      onChange: (leads) => {
        this.balancer?.runtime.set('holds_lease', leads);
        this.answerForAddresses();
        this.reporting.request();
      },
    });
    this.answering.start(ANSWER_MS);
    for (const each of [this.leadership, this.cluster, this.claims.watch, this.installing, this.reporting])
      each.start();
  }

  /** A node takes the Lease only once it has the Services, and keeps it only while its links are up. */
  private isFit(): boolean {
    const running = new Set(listLinks().flatMap((link) => (link.running ? link.index : [])));
    const hasServices = this.installing.hasSucceeded || this.balancer?.runtime.get('holds_lease') === 1;
    return hasServices && this.balancer?.links.every(({ ifindex }) => running.has(ifindex)) === true;
  }

  private async install(): Promise<void> {
    await this.installer.update(this.cluster.bundles(), this.claims.holders);
    if (this.installer.isIncomplete) this.installing.request(RETRY_PODS_MS);
    this.reporting.request();
  }

  /** With `announce`, routes bring the packets, and to every node. */
  private answerForAddresses(): void {
    if (!this.balancer) return;
    const { config, links } = this.balancer;
    const services = this.leadership?.leads && !config.announce ? config.services : [];
    const addresses = services.flatMap(({ listen }) => listen.map(({ address }) => address));
    // Without the Lease's word, another node may have taken over, and must not lose its neighbours.
    this.responder.serve(addresses, links, !this.leadership?.isConfirmed);
  }
}
