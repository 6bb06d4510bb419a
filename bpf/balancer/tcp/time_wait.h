/*
 * A server that closed a connection first keeps its ports in TIME_WAIT for a minute. In that time it
 * takes a SYN on them only if its timestamp or, without one, its sequence number lies ahead of the
 * old connection's (RFC 6191). About half of all closed ports suit any SYN, so those are chosen, and
 * no sequence numbers need rewriting.
 */
#pragma once

#include "balancer/nat/ports.h"

#define TIME_WAIT_SECONDS 61

INLINE bool is_ahead(__u32 value, __u32 of)
{
	return value - of - 1 < 0x7fffffff;
}

/* Corrects the claim on the port of the flow `id`, for the SYN in hand. */
INLINE __u64 claim_on_tcp_port(__u64 claim, __u32 id)
{
	const struct packet *p = current_packet();
	const struct lease *lease = lease_at(TABLE_TCP_FLOWS, id);
	const struct flow *flow = lookup(&flows, id);

	if (!p || !lease || !flow || lease->grade >= GRADE_SPARE)
		return claim;
	if (idle_time(lease) > seconds(TIME_WAIT_SECONDS))
		return claim_word(RANK_VACANT, 0);
	if (lease->grade != GRADE_CLOSED || !(flow->tcp_state & TCP_TIME_WAIT))
		return claim;

	bool suits = flow->tcp_state & TCP_HAS_TIMESTAMP ? p->has_timestamp && is_ahead(p->tcp_timestamp, flow->witness) :
							   is_ahead(bpf_ntohl(p->in.sequence), flow->witness);

	/* A port that does not suit costs the client a retransmission, which is still better than a refusal. */
	return suits ? claim : claim_word(RANK_TIME_WAIT, 0);
}
