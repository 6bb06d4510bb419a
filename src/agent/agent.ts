// The long-running part of `attach`. The data plane forwards without it. This is the main thread, which may be
// busy for seconds; Retry and the heartbeat run in threads/.

import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Balancer } from '../balancer/balancer.js';
import { latestGeneration } from '../balancer/commands/change.js';
import { reload } from '../balancer/commands/reload.js';
import { balancerWithId } from '../balancer/find.js';
import { LockTimeout } from '../kernel/lock.js';
import { log } from './log.js';
import type { AgentPart } from './part.js';
import { HEARTBEAT_NS } from './threads/heartbeat.js';

const TICK_MS = 100;
const INFORMED_TICK_MS = 10;
/** Thousands of servers with costly probes take longer, and only those that have passed get clients meanwhile. */
const INFORMED_WITHIN_MS = 3000;

export type AgentEnd = 'stopped' | 'replaced' | 'detached';

/** Owns the balancer that it is given, and follows it through reloads. */
export class Agent {
  private readonly id = randomBytes(8).readBigUInt64LE();
  private stopping = false;

  constructor(
    private balancer: Balancer,
    private readonly parts: readonly AgentPart[],
  ) {}

  /** Calls `onReady` once every part has started and is informed, and returns why it ended. */
  async run(onReady: () => void): Promise<AgentEnd> {
    try {
      for (const part of this.parts) await part.prepare?.(this.balancer, this.id);
      // Any earlier agent sees this, and leaves.
      this.balancer.runtime.set('agent_id', this.id);
      this.balancer.runtime.set('agent_deadline', process.hrtime.bigint() + HEARTBEAT_NS);
      for (const part of this.parts) await part.reconfigure(this.balancer);
      this.acknowledge();
      await this.untilInformed();
      await this.tell(this.parts, 'draw clients', (part) => part.invite?.());
      onReady();
      return await this.watch();
    } finally {
      await this.tell(this.parts.toReversed(), 'stop cleanly', (part) => part.stop());
      if (this.isInCharge) this.balancer.runtime.set('agent_deadline', 0);
      this.balancer.close();
    }
  }

  /** False once its heartbeat has stopped, as it does when any thread hangs. */
  get isAlive(): boolean {
    return this.balancer.agentRuns;
  }

  stop(): void {
    this.stopping = true;
  }

  /** Reads the configuration file again. If it is bad, says so and keeps the running one. */
  async reload(): Promise<void> {
    try {
      const reloaded = await reload(balancerWithId(this.balancer.manifest.id), undefined, log.warning);
      reloaded.warnings.forEach(log.warning);
      if (reloaded.effect === 'none') log.info('reloaded: nothing has changed, and the file is live');
    } catch (error) {
      log.failure('reload', error);
    }
  }

  private get isInCharge(): boolean {
    return this.balancer.runtime.getBig('agent_id') === this.id;
  }

  private acknowledge(): void {
    this.balancer.runtime.set('agent_generation', this.balancer.manifest.generation);
  }

  /** A balancer that starts cold would send its first clients to servers that are dead or drained. */
  private async untilInformed(): Promise<void> {
    const deadline = performance.now() + INFORMED_WITHIN_MS;
    const mayWait = (): boolean =>
      !this.stopping && this.balancer.isCurrent() && performance.now() < deadline;
    while (this.parts.some((part) => part.isInformed === false) && mayWait()) await sleep(INFORMED_TICK_MS);
  }

  private async watch(): Promise<AgentEnd> {
    for (; !this.stopping; await sleep(TICK_MS)) {
      if (!this.isInCharge) return 'replaced';
      if (this.balancer.isCurrent()) continue;

      try {
        const next = await latestGeneration(this.balancer.manifest.id);
        if (!next) return 'detached';
        // It may have been replaced while it waited. Its parts then keep the old balancer, to stop with.
        if (this.isInCharge) await this.adopt(next);
        else next.close();
      } catch (error) {
        if (!(error instanceof LockTimeout)) throw error;
        log.failure('take up the new configuration yet', error);
      }
    }
    return 'stopped';
  }

  private async adopt(next: Balancer): Promise<void> {
    const previous = this.balancer;
    this.balancer = next;
    log.info(`reloaded: generation ${next.manifest.generation} is live on ${next.name}`);
    await this.tell(this.parts, 'take up the new configuration', (part) => part.reconfigure(next));
    this.acknowledge();
    previous.close();
  }

  /** One part's failure must not leave the others running, or on a closed balancer. */
  private async tell(
    parts: readonly AgentPart[],
    action: string,
    call: (part: AgentPart) => void | Promise<void>,
  ): Promise<void> {
    for (const part of parts) {
      try {
        await call(part);
      } catch (error) {
        log.failure(action, error);
      }
    }
  }
}
