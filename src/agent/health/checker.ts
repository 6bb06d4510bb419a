// Health checks: takes servers that stop answering out of the hash, and puts them back.
// The kernel's state is the record, so a new agent carries on from the last one's verdicts.
// Verdicts take no lock, so that no command can keep a dead server in use.

import type { Balancer } from '../../balancer/balancer.js';
import { poolIsFresh, refreshPools } from '../../balancer/install/pools.js';
import { forgetStaleHealth } from '../../balancer/install/stale-health.js';
import { availabilityIn } from '../../balancer/probe/availability.js';
import {
  describeFinding,
  isFailure,
  nameOfCheck,
  verdictOf,
  type Finding,
  type Obstacle,
} from '../../balancer/probe/findings.js';
import {
  isRecorded,
  recordedFinding,
  recordFinding,
  type RecordedFinding,
} from '../../balancer/probe/verdicts.js';
import { acceptingIn, poolName, poolsOf } from '../../compile/pools.js';
import type { SlottedService } from '../../compile/slots.js';
import { isProbed, type Service } from '../../config/model.js';
import { grouped } from '../../config/values/text.js';
import type { Injector } from '../injector.js';
import { log } from '../log.js';
import type { AgentPart } from '../part.js';
import { PeriodicTask } from '../periodic-task.js';
import { Paths } from './paths.js';
import { Probes } from './probes.js';
import { Schedule } from './schedule.js';
import { targetsOf, type Target } from './target.js';

const TURN_MS = 20;
const SLOW_START_TURN_MS = 100;
const PAUSE_AFTER_FAILURE_MS = 5000;
const MAX_LISTED_SERVERS = 10;

// Rebuilding the table of thousands of servers takes at most this share of the agent's time.
const MAX_DUTY = 0.25;

export class HealthChecker implements AgentPart {
  private readonly schedule = new Schedule<Target>(() => performance.now());
  /** Findings that differ from the kernel's record, by the id of their check. */
  private readonly changes = new Map<number, Finding>();
  private readonly warnings = new Set<string>();
  private balancer?: Balancer;
  private targets: readonly Target[] = [];
  private probes?: Probes;
  /** A reload came while verdicts were written, so they may have landed in what is now another generation's. */
  private wasOvertaken = false;
  private readonly probing = new PeriodicTask(
    { action: 'probe the servers', pauseAfterFailureMs: PAUSE_AFTER_FAILURE_MS },
    () => this.turn(),
  );
  private readonly recording = new PeriodicTask(
    { action: "record the servers' health", maxDuty: MAX_DUTY, pauseAfterFailureMs: PAUSE_AFTER_FAILURE_MS },
    (throttle) => this.changes.size > 0 && throttle.charge(() => this.apply()),
  );
  private readonly warming = new PeriodicTask(
    { action: "raise a server's share", maxDuty: MAX_DUTY, pauseAfterFailureMs: PAUSE_AFTER_FAILURE_MS },
    (throttle) => throttle.charge(() => this.advanceSlowStarts()),
  );

  constructor(private readonly injector: Injector) {}

  reconfigure(balancer: Balancer): void {
    this.mendPools(balancer, new Set(this.balancer?.config.services));
    this.balancer = balancer;
    if (balancer.services.some(({ service }) => service.slowStartMs)) this.warming.start(SLOW_START_TURN_MS);
    else void this.warming.stop();
    const targets = (this.targets = balancer.services.flatMap((slotted) => targetsOf(balancer, slotted)));
    this.schedule.plan(targets);
    if (targets.length === 0) return void this.stopProbing();

    this.probes ??= new Probes(new Paths(balancer, this.injector), (target, obstacle) =>
      this.giveUpOn(target, obstacle),
    );
    this.probes.paths.use(balancer);
    this.probes.keepOnly(targets);
    const turnMs = targets.reduce((least, { health }) => Math.min(least, health.intervalMs / 2), TURN_MS);
    this.probing.start(turnMs);
    this.recording.start(turnMs);
  }

  get isInformed(): boolean {
    return !this.schedule.awaitsFirstAnswers && this.changes.size === 0;
  }

  async stop(): Promise<void> {
    this.balancer = undefined;
    await Promise.all([this.warming.stop(), this.stopProbing()]);
  }

  private async stopProbing(): Promise<void> {
    this.probes?.close();
    this.probes = undefined;
    await Promise.all([this.probing.stop(), this.recording.stop()]);
  }

  private turn(): void {
    if (!this.probes) return;
    const now = performance.now();
    this.probes.collect();
    for (const [target, finding] of this.schedule.turn(now, this.probes)) this.note(target, finding);
  }

  private note({ id, state, place }: Target, finding: Finding): void {
    if (isRecorded(state, place, finding)) this.changes.delete(id);
    else this.changes.set(id, finding);
  }

  private giveUpOn(target: Target, reason: Obstacle): void {
    const { service } = target.slotted;
    this.note(target, { reason });
    const warning = `the servers of ${service.name} stay in use unchecked: ${describeFinding({ reason }, service, target)}`;
    if (!this.warnings.has(warning)) log.warning(warning);
    this.warnings.add(warning);
  }

  /** A reload builds its tables before its swap, and so misses a verdict that comes between the two. */
  private mendPools(balancer: Balancer, known: ReadonlySet<Service>): void {
    const { wasOvertaken } = this;
    if (wasOvertaken) forgetStaleHealth(balancer);
    this.wasOvertaken = false;
    // Such a service has the tables that it had, and nothing but a command changes those.
    const isStill = ({ service }: SlottedService): boolean =>
      known.has(service) && !isProbed(service) && !service.slowStartMs;
    this.refresh(
      balancer,
      (slotted) => wasOvertaken || !(isStill(slotted) || poolIsFresh(balancer, slotted)),
    );
  }

  private advanceSlowStarts(): void {
    const { balancer } = this;
    if (!balancer?.isCurrent()) return;
    this.refresh(balancer, (slotted) => !!slotted.service.slowStartMs && !poolIsFresh(balancer, slotted));
  }

  private refresh(balancer: Balancer, which: (slotted: SlottedService) => boolean): void {
    refreshPools(balancer, which, () => balancer.bank.isLive);
    this.wasOvertaken ||= !balancer.isCurrent();
  }

  /** After a reload, the changes wait for `reconfigure`. */
  private apply(): void {
    const { balancer, changes } = this;
    if (!balancer?.isCurrent()) return;
    const changed = new Set<SlottedService>();
    const worsened = new Set<SlottedService>();
    const lines: ['info' | 'warning', string][] = [];
    for (const target of this.targets) {
      const finding = changes.get(target.id);
      if (!finding) continue;
      const { state, place, slotted, server } = target;
      const before = recordedFinding(state, place);
      recordFinding(state, place, finding);
      changed.add(slotted);
      if (isFailure(finding) && !isFailure(before)) worsened.add(slotted);
      const news = newsOf(before, finding, target);
      if (news)
        lines.push([
          isFailure(finding) ? 'warning' : 'info',
          `server ${server.name} of ${slotted.service.name} ${news}`,
        ]);
    }
    changes.clear();
    this.refresh(balancer, (slotted) => changed.has(slotted) && !poolIsFresh(balancer, slotted));

    for (const [level, line] of lines.slice(0, MAX_LISTED_SERVERS)) log[level](line);
    if (lines.length > MAX_LISTED_SERVERS)
      log.info(`the health of ${lines.length - MAX_LISTED_SERVERS} more servers changed`);
    for (const slotted of worsened) failedPools(balancer, slotted).forEach(log.warning);
  }
}

/** Completes "server NAME of SERVICE ...", if the change is worth a line. */
function newsOf(before: RecordedFinding | undefined, finding: Finding, target: Target): string | undefined {
  const why = describeFinding(finding, target.slotted.service, target);
  if (!before || !isFailure(before))
    return isFailure(finding) ? `fails its health checks: ${why}` : undefined;
  if (isFailure(finding))
    return finding.reason === before.reason ? undefined : `is still unhealthy, for another reason: ${why}`;
  if (verdictOf(finding) === 'unchecked') return 'cannot be checked, and counts as healthy again';
  const seconds = Math.round((Date.now() - before.since.getTime()) / 1000);
  const name = nameOfCheck(target.slotted.service, target);
  return `answers health checks again, after ${grouped(seconds)} s${name ? ` (${name})` : ''}`;
}

/** Returns a warning for each. */
function failedPools(balancer: Balancer, slotted: SlottedService): string[] {
  const [{ service }, availabilityOf] = [slotted, availabilityIn(balancer, slotted)];
  return poolsOf(slotted)
    .filter((pool) =>
      acceptingIn(pool, availabilityOf).some((each) => availabilityOf(each, pool.protocol).failures),
    )
    .map((pool) => {
      const which = service.protocols.length > 1 ? ` for ${pool.protocol.toUpperCase()}` : '';
      return `every server of ${poolName(pool, service)} fails its health checks${which}, so all stay in use`;
    });
}
