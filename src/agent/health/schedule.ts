// When each server is probed, and what its answers add up to. Pure: the caller brings the time.

import { verdictOf, type Finding } from '../../balancer/probe/findings.js';
import type { Health, Probe } from '../../config/model.js';

/** Bounds the work of one turn, and so how long the agent's other parts wait. With more servers, intervals stretch. */
const WORK_PER_TURN = 512;

/** Roughly how many Version Negotiation probes take the agent as long as one of these. */
export function workOf(probe: Probe): number {
  if (probe.type === 'version-negotiation' || probe.type === 'dns') return 1;
  if (probe.type === 'tcp') return 8;
  return probe.type === 'http' && probe.tls ? 128 : 32;
}

/** How long new subjects that have answered wait for the others that came with them. */
const FIRST_ANSWER_MS = 500;

export interface Subject {
  /** The same across reloads. */
  readonly id: number;
  readonly health: Health;
  /** Of its usual probe. */
  readonly work: number;
  /** It has no verdict yet. */
  readonly isNew: boolean;
}

export interface Prober<S> {
  /** Returns the work that it took. */
  send(subject: S): number;
  /** What the last probe has found so far. Undefined if it does not count, through no fault of the server's. */
  findingOf(subject: S): Finding | undefined;
}

interface Check<S> {
  subject: S;
  /** On the schedule's own clock. */
  dueAt: number;
  /** While a probe is under way: the time that it has had, counted up to the real time `until`. */
  waited?: { ms: number; until: number };
  answers: number;
  misses: number;
  work: number;
  /** Until its first verdict. `batch` is the same for those that were planned together. */
  newcomer?: { readonly batch: symbol; firstSentAt?: number };
}

export class Schedule<S extends Subject> {
  private checks = new Map<number, Check<S>>();
  /** Stands still while the agent is stalled, so that probes stay spread out afterwards. */
  private clock = 0;
  private lastTurn?: number;
  /** Some new subjects have yet to be probed, or may yet answer their first probe. */
  awaitsFirstAnswers = false;

  constructor(private readonly now: () => number) {}

  /** Subjects that stay keep their counts and their offset in the interval, however often this is called. */
  plan(subjects: readonly S[]): void {
    const batch = Symbol();
    const checks = subjects.map((subject, index): Check<S> => {
      const { health, work, isNew } = subject;
      const dueAt = this.clock + (health.intervalMs * index) / subjects.length;
      const known = this.checks.get(subject.id);
      if (!known)
        return { subject, dueAt, answers: 0, misses: 0, work, newcomer: isNew ? { batch } : undefined };
      return { ...known, subject, ...(known.subject.health.intervalMs !== health.intervalMs && { dueAt }) };
    });
    this.checks = new Map(checks.map((check) => [check.subject.id, check]));
    this.awaitsFirstAnswers = checks.some(({ newcomer }) => newcomer);
  }

  /**
   * Judges the last probe of each subject that is due, and sends the next. `prober` must know of every
   * answer that came before `startedAt`. Returns the findings of those that have a verdict.
   */
  turn(startedAt: number, prober: Prober<S>): Map<S, Finding> {
    let rate = 0;
    for (const { work, subject } of this.checks.values()) rate += work / subject.health.intervalMs;
    this.clock += Math.min(startedAt - (this.lastTurn ?? startedAt), WORK_PER_TURN / rate);
    this.lastTurn = startedAt;

    const settled = this.welcome(startedAt, prober);
    for (const check of this.checks.values()) {
      const { subject, waited } = check;
      const { intervalMs, rise, fall } = subject.health;
      if (waited && waited.until < startedAt) {
        // A probe of several round trips gets nowhere while the agent is stalled, so a stall counts for little.
        waited.ms += Math.min(startedAt - waited.until, intervalMs / 2);
        waited.until = startedAt;
      }
      if (check.dueAt > this.clock || (check.newcomer && !waited)) continue;
      const finding = waited && prober.findingOf(subject);
      if (waited && finding) {
        const answered = verdictOf(finding) === 'healthy';
        // The probe left late, so it is too soon to call it missed.
        if (!answered && waited.ms < 0.9 * intervalMs) continue;
        check.answers = answered ? check.answers + 1 : 0;
        check.misses = answered ? 0 : check.misses + 1;
        if (check.misses >= fall) check.newcomer = undefined;
        if (!check.newcomer && (check.answers >= rise || check.misses >= fall)) settled.set(subject, finding);
      }
      check.dueAt += intervalMs * (1 + Math.floor((this.clock - check.dueAt) / intervalMs));
      this.send(check, prober);
    }
    return settled;
  }

  /**
   * A new server waits for its first verdict, so it is probed at once, and one answer is enough. Those that came
   * together pass together, or the quickest would get every client for a while.
   */
  private welcome(startedAt: number, prober: Prober<S>): Map<S, Finding> {
    const incomplete = new Set<symbol>();
    const passed: [Check<S>, symbol][] = [];
    let work = 0;
    for (const check of this.checks.values()) {
      const { newcomer, subject } = check;
      if (!newcomer) continue;
      if (newcomer.firstSentAt === undefined && work < WORK_PER_TURN) {
        this.send(check, prober);
        newcomer.firstSentAt = startedAt;
        check.dueAt = Math.max(check.dueAt, this.clock) + subject.health.intervalMs;
        work += check.work;
      }
      const reason = (check.waited && prober.findingOf(subject)?.reason) ?? 'no_answer';
      if (check.answers > 0 || reason === 'answered') passed.push([check, newcomer.batch]);
      else if (reason !== 'port_closed' && startedAt - (newcomer.firstSentAt ?? startedAt) < FIRST_ANSWER_MS)
        incomplete.add(newcomer.batch);
    }
    this.awaitsFirstAnswers = incomplete.size > 0;

    const settled = new Map<S, Finding>();
    for (const [check] of passed.filter(([, batch]) => !incomplete.has(batch))) {
      check.newcomer = undefined;
      settled.set(check.subject, { reason: 'answered' });
    }
    return settled;
  }

  private send(check: Check<S>, prober: Prober<S>): void {
    check.work = prober.send(check.subject);
    check.waited = { ms: 0, until: this.now() };
  }
}
