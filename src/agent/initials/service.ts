// The main thread's side of serving Initials and searches: it briefs the packet threads, and shares the queues out among them.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Balancer } from '../../balancer/balancer.js';
import { layouts } from '../../balancer/layouts.js';
import { handsToAgent } from '../../balancer/taps.js';
import { OperatorError } from '../../errors.js';
import { u32 } from '../../kernel/libc.js';
import type { Injector } from '../injector.js';
import { log } from '../log.js';
import { packRoutes } from '../names/directory.js';
import type { AgentPart } from '../part.js';
import { autoServicesOf } from '../retry/auto.js';
import { packPools } from '../search/data-plane.js';
import { mapIdsOf } from '../threads/kernel-state.js';
import { ThreadPool } from '../threads/pool.js';
import { packDirectory } from './directory.js';
import { planQueues } from './queue-plans.js';
import type { QueuePlan, Refusal } from './queue.js';

/** How often to look for queues that have been added, or that could not be had. */
const RECHECK_MS = 1000;
/** How long an earlier agent gets to let go of the queues. */
const TAKEOVER_MS = 2000;
const TAKEOVER_STEP_MS = 25;

const REMEDIES: Record<string, string | undefined> = {
  EBUSY: 'End the program that has an AF_XDP socket there, which may be an earlier agent that hangs.',
  EAFNOSUPPORT:
    'Use a kernel with CONFIG_XDP_SOCKETS, and allow this process the AF_XDP and AF_PACKET address families.',
  ENOBUFS: 'Give this process CAP_IPC_LOCK, or raise its limit of locked memory.',
  EPERM: 'Give this process CAP_NET_RAW.',
};

function needsQueues({ config }: Balancer): boolean {
  return config.services.some(handsToAgent);
}

/** Its first thread runs even with no Retry service, for the heartbeat. */
export class InitialService implements AgentPart {
  private pool!: ThreadPool;
  private balancer!: Balancer;
  private timer?: NodeJS.Timeout;
  private checking: Promise<unknown> = Promise.resolve();
  /** Which thread has each queue, by its first socket. A queue stays with its thread, since moving it would open a gap. */
  private threadOf = new Map<number, number>();
  private plans: readonly QueuePlan[] = [];
  /** Describes the last assignment that succeeded in full. */
  private assigned?: string;
  private refusals: readonly Refusal[] = [];
  private refusalsLogged = false;

  constructor(private readonly injector: Injector) {}

  async prepare(balancer: Balancer, agentId: bigint): Promise<void> {
    this.pool = new ThreadPool(agentId, () => this.recheck());
    await this.brief(balancer);
    await this.pool.growFor(needsQueues(balancer) ? planQueues(balancer.links).length : 0);
  }

  async reconfigure(balancer: Balancer): Promise<void> {
    const deadline = performance.now() + (this.timer ? 0 : TAKEOVER_MS);
    await this.inTurn(async () => {
      if (balancer !== this.balancer) await this.brief(balancer);
      await this.assignQueues();
      while (this.refusals.some(({ code }) => code === 'EBUSY') && performance.now() < deadline) {
        await sleep(TAKEOVER_STEP_MS);
        await this.assignQueues();
      }
      this.disownRefused();
    });
    this.timer ??= setInterval(() => this.recheck(), RECHECK_MS);
  }

  async stop(): Promise<void> {
    clearInterval(this.timer);
    this.timer = undefined;
    await this.inTurn(() => this.pool.stop());
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    const result = this.checking.then(work);
    this.checking = result.catch(() => undefined);
    return result;
  }

  private recheck(): void {
    if (!this.timer) return;
    this.inTurn(async () => {
      if (needsQueues(this.balancer)) this.injector.repair();
      if (await this.assignQueues()) this.disownRefused();
    }).catch((error) => log.failure('look after the Retry service', error));
  }

  private brief(balancer: Balancer): Promise<void> {
    this.balancer = balancer;
    return this.pool.brief({
      kind: 'briefing',
      mapIds: mapIdsOf(balancer),
      directory: packDirectory(balancer),
      routes: packRoutes(balancer),
      pools: packPools(balancer),
      autoServices: autoServicesOf(balancer),
    });
  }

  /** Returns whether there was anything to do. */
  private async assignQueues(): Promise<boolean> {
    const { balancer, injector, pool } = this;
    // A Retry is of no use where the Initial that follows it could not be admitted.
    const links = needsQueues(balancer) ? balancer.links.filter(({ slot }) => injector.serves(slot)) : [];
    const plans = planQueues(links, this.plans);
    const description = JSON.stringify([plans, links.map(({ slot }) => injector.tapOf(slot)?.index)]);
    if (description === this.assigned) return false;

    await pool.growFor(plans.length);
    this.plans = plans;
    this.shareOut(plans);
    this.refusals = await pool.assign((thread) => {
      const queues = plans.filter(({ firstSocket }) => this.threadOf.get(firstSocket) === thread);
      const taps = new Map<number, number>();
      for (const slot of new Set(queues.map(({ linkSlot }) => linkSlot))) {
        const tap = injector.tapOf(slot);
        if (tap) taps.set(slot, tap.duplicateFd());
      }
      return { kind: 'assignment', queues, taps };
    });
    for (const { key, firstSocket } of this.servedQueues())
      balancer.map('agent_queues').update(key, u32(firstSocket));
    this.assigned = this.refusals.length === 0 ? description : undefined;
    return true;
  }

  /** Each new queue goes to the thread that has the fewest. */
  private shareOut(plans: readonly QueuePlan[]): void {
    const keys = new Set(plans.map(({ firstSocket }) => firstSocket));
    this.threadOf = new Map([...this.threadOf].filter(([key]) => keys.has(key)));
    const loads = new Array<number>(this.pool.size).fill(0);
    for (const thread of this.threadOf.values()) loads[thread]++;
    for (const key of keys) {
      if (this.threadOf.has(key)) continue;
      const thread = loads.indexOf(Math.min(...loads));
      this.threadOf.set(key, thread);
      loads[thread]++;
    }
  }

  /** With their keys in `agent_queues`. */
  private servedQueues(): { key: Buffer; firstSocket: number }[] {
    const layout = layouts().struct('agent_queue');
    return this.plans
      .filter(({ firstSocket }) => !this.refusals.some((refusal) => refusal.firstSocket === firstSocket))
      .map(({ ifindex, index, firstSocket }) => ({ key: layout.encode({ ifindex, index }), firstSocket }));
  }

  /** The socket of an earlier agent that hangs would swallow Initials, now that this one's heart beats. */
  private disownRefused(): void {
    const map = this.balancer.map('agent_queues');
    const served = new Set(this.servedQueues().map(({ key }) => key.toString('hex')));
    for (const key of map.keys()) if (!served.has(key.toString('hex'))) map.delete(key);

    const [refusal] = this.refusals;
    const hasInitials = this.balancer.config.services.some(({ retry, routing }) => retry || routing);
    const [work, meanwhile] = hasInitials
      ? ['Retry', '"without_agent" applies']
      : ['the search', 'a client that migrates goes by the hash'];
    if (refusal && !this.refusalsLogged) {
      const remedy = [REMEDIES[refusal.code], `Until then, ${meanwhile}.`].join(' ').trim();
      log.failure(`serve ${work} on every receive queue`, new OperatorError(refusal.message, remedy));
    }
    if (!refusal && this.refusalsLogged) log.info(`${work} is served on every receive queue`);
    this.refusalsLogged = refusal !== undefined;
  }
}
