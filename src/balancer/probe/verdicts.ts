// The verdicts of a server's health checks as the kernel's state keeps them, where they outlast the agent.

import { TRANSPORT_OF } from '../../compile/pools.js';
import type { Check } from '../../config/service/checks.js';
import type { LiveStruct } from '../live-struct.js';
import { packFinding, unpackFinding, verdictOf, type Finding } from './findings.js';

export interface RecordedFinding extends Finding {
  /** When the verdict began; the reason is the latest. */
  readonly since: Date;
}

/** A check's index in the arrays of `struct server_state`. The added check comes after those of the transports. */
export const PLACES = [0, 1, 2];

export function placeOf({ protocol }: Pick<Check, 'protocol'>): number {
  return protocol ? TRANSPORT_OF[protocol] : PLACES.length - 1;
}

/** Undefined until the check has had a verdict. `state` is the server's `struct server_state`. */
export function recordedFinding(state: LiveStruct, place: number): RecordedFinding | undefined {
  const reason = state.get(`health_reason[${place}]`);
  if (reason === 0) return undefined;
  return { ...unpackFinding(reason), since: new Date(state.get(`health_since[${place}]`)) };
}

export function isRecorded(state: LiveStruct, place: number, finding: Finding): boolean {
  const lacksMark = finding.reason === 'answered' && !hasPassed(state, place);
  return state.get(`health_reason[${place}]`) === packFinding(finding) && !lacksMark;
}

/** Whether the check has ever passed, which shows that the probe suits the server. */
export function hasPassed(state: LiveStruct, place: number): boolean {
  return state.get(`has_passed[${place}]`) !== 0;
}

/** Without a finding, the verdict is forgotten. The caller refreshes the service's pools. */
export function recordFinding(
  state: LiveStruct,
  place: number,
  finding: Finding | undefined,
  now = Date.now(),
): void {
  const before = recordedFinding(state, place);
  const verdict = finding && verdictOf(finding);
  const since = before && verdictOf(before) === verdict ? before.since.getTime() : now;
  if (verdict !== 'unhealthy') state.set(`has_passed[${place}]`, verdict === 'healthy');
  state.set(`health_since[${place}]`, finding ? since : 0);
  state.set(`health_reason[${place}]`, finding ? packFinding(finding) : 0);
}
