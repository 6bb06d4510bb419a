// Follows changes of routes, neighbours, addresses and links.

import type { Balancer } from '../../balancer/balancer.js';
import { changeBalancer } from '../../balancer/commands/change.js';
import { followHost } from '../../balancer/commands/follow.js';
import { distinct, keyOf, silentGateways, solicit, type NextHop } from '../../balancer/host/next-hops.js';
import { routesToServers } from '../../balancer/host/paths.js';
import { listDefaultRoutes } from '../../kernel/netlink/routes.js';
import { watchNetwork, type NetworkWatch } from '../../kernel/netlink/watch.js';
import { log } from '../log.js';
import { MovedHops } from './moved-hops.js';
import type { AgentPart } from '../part.js';
import { PeriodicTask } from '../periodic-task.js';

const TICK_MS = 50;
const SOLICIT_MS = 2000;

// With thousands of servers or a busy routing table, inspections of the host take at most this share of the agent's time.
const MAX_DUTY = 0.1;

export class Follower implements AgentPart {
  private balancer?: Balancer;
  private watch?: NetworkWatch;
  private readonly task = new PeriodicTask(
    { action: 'follow a change of the network', maxDuty: MAX_DUTY, pauseAfterFailureMs: SOLICIT_MS },
    (throttle) => throttle.chargeAsync(() => this.tick()),
  );
  private changed = true;
  /** Whether the command that installed this generation is known to have finished. */
  private completed = false;
  private solicitAt = 0;
  private nextHops: readonly NextHop[] = [];
  private gateways = new Set<string>();
  private readonly movedHops = new MovedHops();

  /** Logs each warning once while it holds. `warnings` are those that the operator has already seen. */
  constructor(private warnings: ReadonlySet<string>) {}

  reconfigure(balancer: Balancer): void {
    this.balancer = balancer;
    this.changed = true;
    this.completed = false;
    this.watch ??= watchNetwork(() => (this.changed = true));
    this.task.start(TICK_MS);
  }

  async stop(): Promise<void> {
    this.watch?.close();
    await this.task.stop();
  }

  private async tick(): Promise<void> {
    const solicits = performance.now() >= this.solicitAt;
    if (!this.changed && !solicits) return;
    this.solicitNeighbours(solicits);
    if (this.balancer) this.movedHops.update(this.balancer);
    // On the timer too: a veth peer's offloads, sysctls and learned MTUs change unannounced.
    await this.follow();
  }

  /** If it fails, the next tick tries again, since the neighbours are due by then. */
  private async follow(): Promise<void> {
    this.changed = false;
    if (!this.balancer) return;
    // Before the lock, as thousands of servers take long, and a change of the servers should not wait for that.
    const routes = await routesToServers(this.balancer.config);
    // The agent's own copy has its configuration parsed already, which takes long for a large one.
    const followed = await changeBalancer(this.balancer.manifest.id, async (latest) => {
      const balancer = this.balancer?.isCurrent() ? this.balancer : latest;
      const result = await followHost(balancer, {
        complete: !this.completed,
        routes: await routesToServers(balancer.config, routes),
        forewarn: log.warning,
      });
      this.completed ||= balancer === this.balancer;
      return result;
    });
    if (!followed) return;
    if (followed.reloaded) log.info("the host's links or addresses changed");
    if (followed.serversChanged > 0)
      log.info(`the path to ${followed.serversChanged} of the servers changed`);
    followed.warnings.filter((warning) => !this.warnings.has(warning)).forEach(log.warning);
    this.warnings = new Set(followed.warnings);
    this.nextHops = distinct([...silentGateways(this.nextHops), ...followed.nextHops]);
  }

  /** A gateway that has just become the default does not wait until all are `due`. */
  private solicitNeighbours(due: boolean): void {
    const gateways = listDefaultRoutes().map(({ ifindex, gateway }) => ({ ifindex, address: gateway }));
    solicit(due ? [...gateways, ...this.nextHops] : gateways.filter((hop) => !this.gateways.has(keyOf(hop))));
    this.gateways = new Set(gateways.map(keyOf));
    if (due) this.solicitAt = performance.now() + SOLICIT_MS;
  }
}
