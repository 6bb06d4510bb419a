// Reads `struct server_state` of state versions 1 and 2, which had one verdict for each server.

import { checksOf, isIdle } from '../../config/service/checks.js';
import type { Balancer } from '../balancer.js';
import type { LiveStruct } from '../live-struct.js';
import { unpackFinding } from '../probe/findings.js';
import { placeOf, recordFinding, type RecordedFinding } from '../probe/verdicts.js';

// Version 1 ends where the verdict's time begins, and had another use for the counts of unroutable CIDs.
const [UNHEALTHY_AT, UNROUTABLE_AT, SINCE_AT, REASON_AT, CID_LENGTH_AT] = [4, 8, 24, 32, 36];

export function formerFinding(state: LiveStruct): RecordedFinding | undefined {
  const octets = state.octets();
  const reason = octets.length > SINCE_AT ? octets.readUInt32LE(REASON_AT) : 0;
  if (reason) return { ...unpackFinding(reason), since: new Date(Number(octets.readBigUInt64LE(SINCE_AT))) };
  // Silence was the only failure that version 1 knew.
  return octets.readUInt32LE(UNHEALTHY_AT) ? { reason: 'no_answer', since: new Date() } : undefined;
}

/** The one verdict stands for every check, until each has its own. */
export function copyServerStates(next: Balancer, previous: Balancer): void {
  for (const { service, servers } of previous.services) {
    // Those releases sent QUIC probes even to a service without QUIC.
    const isUnfounded = service.health?.probe && isIdle(service.health.probe, service.protocols);
    for (const { server, slot } of servers) {
      const [from, to] = [previous.serverState(slot), next.serverState(slot)];
      to.set('drained', from.get('drained'));
      from.octets().subarray(CID_LENGTH_AT).copy(to.octets('cid_length'));
      if (previous.manifest.stateVersion > 1)
        from.octets().copy(to.octets('unroutable_cids'), 0, UNROUTABLE_AT, SINCE_AT);
      const finding = formerFinding(from);
      if (!finding || isUnfounded) continue;
      for (const place of checksOf(service, server).map(placeOf)) {
        recordFinding(to, place, finding, finding.since.getTime());
        // It need not have been this probe that passed.
        to.set(`has_passed[${place}]`, false);
      }
    }
  }
}
