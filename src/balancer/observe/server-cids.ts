// Whether the CIDs in a server's handshakes name it, by the counts of bpf/balancer/route/track.h.

import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import type { Balancer } from '../balancer.js';

export interface CidStatus {
  /** Packets of its handshakes whose CID did not name it. Zero for a server without a SID. */
  readonly unroutable_cids: number;
  /** None of its latest handshakes had a CID that names it. */
  readonly cid_mismatch: boolean;
}

/** A handshake has two to four such packets, and one odd client must raise no alarm. */
const CONVINCING_RUN = 8;

export function cidStatus(
  balancer: Balancer,
  { service, slot: serviceSlot }: SlottedService,
  { server, slot }: SlottedServer,
): CidStatus {
  if (server.sids.length === 0) return { unroutable_cids: 0, cid_mismatch: false };
  const state = balancer.serverState(slot);
  // With routes a Retry's SCID names no server, and servers other than nginx may begin with it.
  const adoptsOurs =
    service.routing &&
    service.retry?.token.format !== 'nginx' &&
    balancer.serviceState(serviceSlot).get('retry_active');
  return {
    unroutable_cids: state.get('unroutable_cids'),
    cid_mismatch: !adoptsOurs && state.get('unroutable_run') >= CONVINCING_RUN,
  };
}
