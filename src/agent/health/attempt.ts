// One probe of one check, and what each kind of probe has to offer.

import type { Finding, Obstacle, Reason } from '../../balancer/probe/findings.js';
import type { Sent } from './paths.js';
import type { Target } from './target.js';

export interface Attempt {
  /** So far. Undefined if the probe does not count, through no fault of the server's. */
  finding: Finding | undefined;
  /** It had to wait for a descriptor, so it has not had a whole interval yet. */
  isLate?: boolean;
  /** If it was not the check's usual probe. */
  work?: number;
  /** Its time is up. */
  end(): void;
}

export interface ProbeKind<A extends Attempt = Attempt> {
  /** `previous` is the check's last attempt, if that was of this kind. It has ended. */
  start(target: Target, previous: A | undefined): A | Obstacle;
}

/** A probe that an ICMP error can explain. */
export interface DatagramAttempt extends Attempt {
  rejection?: { readonly reason: Reason; readonly until: number };
}

/** Hosts limit how many ICMP errors they send, so one goes on explaining silence for this long. */
const REJECTION_MEMORY_MS = 10_000;

/** What a probe has found when it is sent. */
export function unanswered(
  previous: DatagramAttempt | undefined,
): Pick<DatagramAttempt, 'finding' | 'rejection'> {
  const rejection = previous?.rejection;
  return rejection && rejection.until > performance.now()
    ? { rejection, finding: { reason: rejection.reason } }
    : { finding: SILENCE };
}

export function reject(attempt: DatagramAttempt, reason: Reason): void {
  if (attempt.finding?.reason === 'answered') return;
  attempt.finding = { reason };
  attempt.rejection = { reason, until: performance.now() + REJECTION_MEMORY_MS };
}

export const SILENCE: Finding = { reason: 'no_answer' };

/** For a probe that could not be sent. */
export function findingOfFailure(sent: Exclude<Sent, 'sent'>): Finding | undefined {
  return sent === 'busy' ? undefined : { reason: sent };
}
