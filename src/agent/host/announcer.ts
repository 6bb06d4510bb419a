// Withdraws a service address while the balancer cannot serve it, and announces it again afterwards.
// An agent that stops leaves the routes as they are, since forwarding goes on.

import { describeRouteChange, pendingRouteChanges, updateRoutes } from '../../balancer/host/announce.js';
import type { Balancer } from '../../balancer/balancer.js';
import type { Throttle } from '../../balancer/throttle.js';
import { withLock } from '../../kernel/lock.js';
import { log } from '../log.js';
import type { AgentPart } from '../part.js';
import { PeriodicTask } from '../periodic-task.js';

const TICK_MS = 250;
const MAX_LISTED_ADDRESSES = 10;

// With thousands of servers, looking takes at most this share of the agent's time.
const MAX_DUTY = 0.05;
const MAX_REST_MS = 1000;

export class Announcer implements AgentPart {
  private balancer?: Balancer;
  private readonly task = new PeriodicTask(
    { action: 'update the announced routes', maxDuty: MAX_DUTY, maxRestMs: MAX_REST_MS },
    (throttle) => this.tick(throttle),
  );

  reconfigure(balancer: Balancer): void {
    this.balancer = balancer;
  }

  async invite(): Promise<void> {
    this.task.start(TICK_MS);
    await this.task.runNow();
  }

  async stop(): Promise<void> {
    this.balancer = undefined;
    await this.task.stop();
  }

  private async tick(throttle: Throttle): Promise<void> {
    const { balancer } = this;
    if (balancer && throttle.charge(() => pendingRouteChanges(balancer)).length > 0)
      await withLock(() => this.update());
  }

  /** `detach` holds the lock from its withdrawal until the programs are gone, so this never undoes it. */
  private update(): void {
    const changes = this.balancer?.isCurrent() ? updateRoutes(this.balancer) : [];
    for (const change of changes.slice(0, MAX_LISTED_ADDRESSES))
      log[change.to === 'serving' ? 'info' : 'warning'](describeRouteChange(change));
    if (changes.length > MAX_LISTED_ADDRESSES)
      log.info(`the routes to ${changes.length - MAX_LISTED_ADDRESSES} more addresses changed`);
  }
}
