/*
 * A server that closed a connection first keeps its ports in TIME_WAIT for a minute. In that time it
 * takes a SYN on them only if its timestamp or, without one, its sequence number lies ahead of the
 * old connection's (RFC 6191). About half of all closed ports suit any SYN, so those are chosen, and
 * no sequence numbers need rewriting.
 */
#pragma once

#include "balancer/state/lease.h"

INLINE bool is_ahead(__u32 value, __u32 of)
{
	return value - of - 1 < 0x7fffffff;
}

INLINE bool suits_syn(const struct packet *p, const struct tcp_flow *closed)
{
	if (closed->last_timestamp)
		return p->tcp_timestamp && is_ahead(p->tcp_timestamp, closed->last_timestamp);
	return is_ahead(p->segment.sequence, closed->client_next);
}

/*
 * Returns the holder's lease as it counts when this SYN needs a port. A port that does not suit is not vacant.
 * It costs the client a retransmission, which is still better than a refusal, so it counts as unproven.
 */
INLINE __u64 lease_against_syn(const struct packet *p, const struct flow *holder)
{
	union lease_word held = { .word = lease_word(&holder->lease) };

	if (held.lease.state == TCP_TIME_WAIT && !suits_syn(p, &holder->tcp))
		held.lease.grade = GRADE_UNPROVEN;
	return held.word;
}
