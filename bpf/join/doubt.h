/*
 * Several servers may doubt one packet: its socket has connections to them all, or its port has had a connection that has
 * ended unseen. Each ranks its own doubt, and the highest rank gets the packet.
 *
 * A recent handshake ranks highest, because clients mostly change their CID straight after one. Next comes recent use.
 *
 * A server also doubts if it knows only a short CID, as Caddy's are, and not the 4-tuple. Its client may have met a NAT
 * rebinding, or another server may have drawn the same CID. That yields to a flow which is in use, and not to an idle one.
 */
#pragma once

#include "join/flows.h"

/* The ranks by use cover 16 ms to 35 minutes, and those by handshake 16 ms to 2 s. */
#define RANKS_BY_USE 18
#define RANKS_BY_HANDSHAKE 8
#define FINEST_RANK_MS 16

/* Returns `ranks` for an age below FINEST_RANK_MS, and one less each time that the age doubles, down to 0. */
GLOBAL __u32 rank_by_age(__u32 ticks, __u32 ranks)
{
	__u64 steps = ticks * 1000ULL / settings.ticks_per_second / FINEST_RANK_MS;

	REPEAT(doublings, RANKS_BY_USE)
		if (doublings < ranks && !(steps >> doublings))
			return ranks - doublings;
	return 0;
}

/* For p->flow, or else for the CID. At least 1, and at most JOIN_HIGHEST_DOUBT. */
GLOBAL __u32 rank_doubt(void)
{
	const struct packet *p = current_packet();
	const struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!flow)
		return JOIN_FIRM_DOUBT;

	__u32 by_handshake = rank_by_age(now() - flow->quic.began, RANKS_BY_HANDSHAKE);

	return 1 + (by_handshake ? RANKS_BY_USE + by_handshake : rank_by_age(now() - flow->used, RANKS_BY_USE));
}

_Static_assert(1 + RANKS_BY_USE + RANKS_BY_HANDSHAKE <= JOIN_HIGHEST_DOUBT, "the header has room for each rank");
