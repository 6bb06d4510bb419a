// When each server is probed, and what its answers add up to. Pure: the caller brings the time.

import type { Health } from '../../config/model.js';

/** Bounds the work of one turn, and so how long Retry waits. With more servers, intervals stretch. */
const PROBES_PER_TURN = 512;

export interface Subject {
  /** The same across reloads. */
  readonly id: number;
  readonly health: Health;
}

export interface Prober<S> {
  /** False if nothing was tried, through no fault of the server's. */
  send(subject: S): boolean;
  /** For the last probe sent. */
  isAnswered(subject: S): boolean;
}

export type Verdict = 'healthy' | 'unhealthy';

interface Check<S> {
  subject: S;
  /** On the schedule's own clock. */
  dueAt: number;
  /** Real time, while a probe is under way. */
  sentAt?: number;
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

  /** Subjects that stay keep their counts and their place in the interval, however often this is called. */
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
      PROBES_PER_TURN / subjects.reduce((rate, { health }) => rate + 1 / health.intervalMs, 0);
  }

  /**
   * Judges the last probe of each subject that is due, and sends the next. `prober` must know of every
   * answer that came before `startedAt`. Returns the verdicts of those that have reached `rise` or `fall`.
   */
  turn(startedAt: number, prober: Prober<S>): Map<S, Verdict> {
    this.clock += Math.min(startedAt - (this.lastTurn ?? startedAt), this.longestStep);
    this.lastTurn = startedAt;

    const verdicts = new Map<S, Verdict>();
    for (const check of this.checks.values()) {
      if (check.dueAt > this.clock) continue;
      const { subject, sentAt } = check;
      const { intervalMs, rise, fall } = subject.health;
      if (sentAt !== undefined) {
        const answered = prober.isAnswered(subject);
        // The probe left late, so it is too soon to call it missed.
        if (!answered && startedAt - sentAt < 0.9 * intervalMs) continue;
        check.answers = answered ? check.answers + 1 : 0;
        check.misses = answered ? 0 : check.misses + 1;
        if (check.answers >= rise) verdicts.set(subject, 'healthy');
        if (check.misses >= fall) verdicts.set(subject, 'unhealthy');
      }
      check.dueAt += intervalMs * (1 + Math.floor((this.clock - check.dueAt) / intervalMs));
      check.sentAt = prober.send(subject) ? this.now() : undefined;
    }
    return verdicts;
  }
}
