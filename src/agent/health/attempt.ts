// One probe of one check, and what each kind of probe has to offer.

import type { Finding, Obstacle } from '../../balancer/probe/findings.js';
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

export const SILENCE: Finding = { reason: 'no_answer' };

/** For a probe that could not be sent. */
export function findingOfFailure(sent: Exclude<Sent, 'sent'>): Finding | undefined {
  return sent === 'busy' ? undefined : { reason: sent };
}
