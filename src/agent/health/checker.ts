// Health checks: takes servers that stop answering out of the hash, and puts them back.
// The flags in the kernel are the record, so a new agent carries on from the last one's verdicts.

import type { Balancer } from '../../balancer/balancer.js';
import { availabilityOf, refreshPools } from '../../balancer/pools.js';
import type { PlacedService } from '../../compile/slots.js';
import { withLock } from '../../kernel/lock.js';
import type { Injector } from '../injector.js';
import { log } from '../log.js';
import type { AgentPart } from '../part.js';
import { Probes, type Target } from './probes.js';
import { Schedule, type Verdict } from './schedule.js';

const TURN_MS = 20;
const PAUSE_AFTER_FAILURE_MS = 5000;
const MAX_LISTED_SERVERS = 10;

// Rebuilding the table of thousands of servers takes at most this share of the agent's time.
const MAX_DUTY = 0.25;

type Finding = Verdict | 'unchecked';

const MEANINGS: Record<Finding, string> = {
  healthy: 'answers health checks again',
  unhealthy: 'fails its health checks',
  unchecked: 'cannot be checked, and counts as healthy again',
};

export class HealthChecker implements AgentPart {
  private readonly schedule = new Schedule<Target>(() => performance.now());
  /** Findings that differ from the kernel's flags, by server id. */
  private readonly changes = new Map<number, Finding>();
  private readonly warnings = new Set<string>();
  private balancer?: Balancer;
  private probes?: Probes;
  private timer?: NodeJS.Timeout;
  private applying?: Promise<void>;
  private probeAt = 0;
  private applyAt = 0;

  constructor(private readonly injector: Injector) {}

  reconfigure(balancer: Balancer): void {
    this.balancer = balancer;
    const targets = balancer.services.flatMap((placed) => targetsOf(balancer, placed));
    this.schedule.plan(targets);
    clearInterval(this.timer);
    if (targets.length === 0) return this.closeProbes();

    this.probes ??= new Probes(balancer, this.injector, (target, reason) => this.giveUpOn(target, reason));
    this.probes.use(balancer);
    const turnMs = targets.reduce((least, { health }) => Math.min(least, health.intervalMs / 2), TURN_MS);
    this.timer = setInterval(() => this.turn(), turnMs);
  }

  async stop(): Promise<void> {
    clearInterval(this.timer);
    this.closeProbes();
    this.balancer = undefined;
    await this.applying;
  }

  private closeProbes(): void {
    this.probes?.close();
    this.probes = undefined;
  }

  private turn(): void {
    const now = performance.now();
    if (!this.probes || now < this.probeAt) return;
    try {
      this.probes.collect();
      for (const [target, verdict] of this.schedule.turn(now, this.probes)) this.note(target, verdict);
    } catch (error) {
      log.failure('probe the servers', error);
      this.probeAt = now + PAUSE_AFTER_FAILURE_MS;
    }
    if (this.changes.size === 0 || now < this.applyAt) return;
    this.applying ??= withLock(() => this.apply())
      .catch((error) => {
        log.failure("record the servers' health", error);
        this.applyAt = performance.now() + PAUSE_AFTER_FAILURE_MS;
      })
      .finally(() => (this.applying = undefined));
  }

  private note({ id, state }: Target, finding: Finding): void {
    if ((finding === 'unhealthy') === (state.get('unhealthy') !== 0)) this.changes.delete(id);
    else this.changes.set(id, finding);
  }

  private giveUpOn(target: Target, reason: string): void {
    this.note(target, 'unchecked');
    const warning = `the servers of ${target.placed.service.name} stay in use unchecked: ${reason}`;
    if (!this.warnings.has(warning)) log.warning(warning);
    this.warnings.add(warning);
  }

  /** Holding the lock. After a reload, the changes wait for `reconfigure`. */
  private apply(): void {
    const { balancer, changes } = this;
    if (!balancer?.isCurrent()) return;
    const start = performance.now();
    const changed = new Set<PlacedService>();
    const lines: [Finding, string][] = [];
    for (const placed of balancer.services.filter(({ service }) => service.health)) {
      for (const { id, slot, server } of placed.servers) {
        const finding = changes.get(id);
        if (!finding) continue;
        balancer.serverState(slot).set('unhealthy', finding === 'unhealthy');
        changed.add(placed);
        lines.push([finding, `server ${server.name} of ${placed.service.name} ${MEANINGS[finding]}`]);
      }
    }
    changes.clear();
    refreshPools(balancer, (placed) => changed.has(placed));
    this.applyAt = start + (performance.now() - start) / MAX_DUTY;

    for (const [finding, line] of lines.slice(0, MAX_LISTED_SERVERS))
      log[finding === 'unhealthy' ? 'warning' : 'info'](line);
    if (lines.length > MAX_LISTED_SERVERS)
      log.info(`the health of ${lines.length - MAX_LISTED_SERVERS} more servers changed`);
    for (const { service } of [...changed].filter((placed) => allFail(balancer, placed)))
      log.warning(`every server of ${service.name} fails its health checks, so all stay in use`);
  }
}

function targetsOf(balancer: Balancer, placed: PlacedService): Target[] {
  const { health } = placed.service;
  if (!health) return [];
  return placed.servers.map((each) => ({
    ...each,
    health,
    placed,
    state: balancer.serverState(each.slot),
    record: balancer.serverRecord(each.slot),
  }));
}

function allFail(balancer: Balancer, { servers }: PlacedService): boolean {
  const willing = servers.filter((each) => !each.server.down && !availabilityOf(balancer, each).drained);
  return willing.length > 0 && willing.every((each) => availabilityOf(balancer, each).unhealthy);
}
