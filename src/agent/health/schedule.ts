// When each server is probed, and what its answers add up to. Pure: the caller brings the time.

import { verdictOf, type Finding } from '../../balancer/probe/findings.js';
import type { Health } from '../../config/model.js';

/** Bounds the work of one turn, and so how long the agent's other parts wait. With more servers, intervals stretch. */
const WORK_PER_TURN = 512;

/** Roughly how many Version Negotiation probes take the agent as long as one of these. */
function workOf({ probe }: Health): number {
  if (probe.type === 'version-negotiation') return 1;
  return probe.type === 'http' && probe.tls ? 128 : 32;
}

export interface Subject {
  /** The same across reloads. */
  readonly id: number;
  readonly health: Health;
}

export interface Prober<S> {
  send(subject: S): void;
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
}

export class Schedule<S extends Subject> {
  private checks = new Map<number, Check<S>>();
  /** Stands still while the agent is stalled, so that probes stay spread out afterwards. */
  private clock = 0;
  private lastTurn?: number;
  private longestStep = 0;

  constructor(private readonly now: () => number) {}

  /** Subjects that stay keep their counts and their offset in the interval, however often this is called. */
  plan(subjects: readonly S[]): void {
    const checks = subjects.map((subject, index): Check<S> => {
      const { intervalMs } = subject.health;
      const dueAt = this.clock + (intervalMs * index) / subjects.length;
      const known = this.checks.get(subject.id);
      if (known?.subject.health.intervalMs === intervalMs) return { ...known, subject };
      return { answers: 0, misses: 0, ...known, subject, dueAt };
    });
    this.checks = new Map(checks.map((check) => [check.subject.id, check]));
    this.longestStep =
      WORK_PER_TURN / subjects.reduce((rate, { health }) => rate + workOf(health) / health.intervalMs, 0);
  }

  /**
   * Judges the last probe of each subject that is due, and sends the next. `prober` must know of every
   * answer that came before `startedAt`. Returns the findings of those that have reached `rise` or `fall`.
   */
  turn(startedAt: number, prober: Prober<S>): Map<S, Finding> {
    this.clock += Math.min(startedAt - (this.lastTurn ?? startedAt), this.longestStep);
    this.lastTurn = startedAt;

    const settled = new Map<S, Finding>();
    for (const check of this.checks.values()) {
      const { subject, waited } = check;
      const { intervalMs, rise, fall } = subject.health;
      if (waited) {
        // A probe of several round trips gets nowhere while the agent is stalled, so a stall counts for little.
        waited.ms += Math.min(startedAt - waited.until, intervalMs / 2);
        waited.until = startedAt;
      }
      if (check.dueAt > this.clock) continue;
      const finding = waited && prober.findingOf(subject);
      if (waited && finding) {
        const answered = verdictOf(finding) === 'healthy';
        // The probe left late, so it is too soon to call it missed.
        if (!answered && waited.ms < 0.9 * intervalMs) continue;
        check.answers = answered ? check.answers + 1 : 0;
        check.misses = answered ? 0 : check.misses + 1;
        if (check.answers >= rise || check.misses >= fall) settled.set(subject, finding);
      }
      check.dueAt += intervalMs * (1 + Math.floor((this.clock - check.dueAt) / intervalMs));
      prober.send(subject);
      check.waited = { ms: 0, until: this.now() };
    }
    return settled;
  }
}
