// A server's health verdict as the kernel's state keeps it, where it outlasts the agent.

import type { LiveStruct } from '../live-struct.js';
import { packFinding, unpackFinding, verdictOf, type Finding } from './findings.js';

export interface RecordedFinding extends Finding {
  /** When the verdict began; the reason is the latest. */
  readonly since: Date;
}

/** Undefined until the server has had a verdict. `state` is its `struct server_state`. */
export function recordedFinding(state: LiveStruct): RecordedFinding | undefined {
  const since = state.get('health_since');
  return since === 0 ? undefined : { ...unpackFinding(state.get('health_reason')), since: new Date(since) };
}

export function isRecorded(state: LiveStruct, finding: Finding): boolean {
  return state.get('health_reason') === packFinding(finding);
}

/** Without a finding, the verdict is forgotten. The caller refreshes the service's pool. */
export function recordFinding(state: LiveStruct, finding: Finding | undefined): void {
  const before = recordedFinding(state);
  const verdict = finding && verdictOf(finding);
  const since = before && verdictOf(before) === verdict ? before.since.getTime() : Date.now();
  state.set('unhealthy', verdict === 'unhealthy');
  state.set('health_reason', finding ? packFinding(finding) : 0);
  state.set('health_since', finding ? since : 0);
}
