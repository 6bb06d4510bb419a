/*
 * Keeps the Initials of one handshake together when the hash changes between them. No server can tell that an Initial
 * goes on with a handshake from elsewhere, and a client that hears two servers may fail.
 *
 * An entry is a hint in a small table, and any later handshake may overwrite it. So a flood costs no more than a write.
 */
#pragma once

#include "balancer/flow/servers.h"
#include "balancer/maglev.h"

#define OPENING_TICKS 16

INLINE bool may_still_answer(const struct packet *p, __u32 slot)
{
	return slot_in_service(p, configured(p, &servers, slot)) && availability_of(p, slot) != SERVER_FAILED;
}

/* Call this once p->server has been chosen for a packet that may open a connection. It may change p->server. */
INLINE void keep_with_first_initial(struct packet *p, __u64 handshake_hash)
{
	struct opening *opening = lookup(&openings, scale(handshake_hash >> 32, OPENINGS));
	__u16 time = now() / OPENING_TICKS;

	if (!opening)
		return;

	const struct opening first = *opening;
	bool is_repeated = first.tag == (__u32)handshake_hash &&
			   (__u16)(time - first.time) <= settings.tables[TABLE_HANDSHAKES].lifetime / OPENING_TICKS;

	if (is_repeated && first.server == p->server)
		return;
	if (is_repeated && p->outcome == FORWARD_HASH && may_still_answer(p, first.server)) {
		p->server = first.server;
		p->outcome = FORWARD_FLOW;
		return;
	}
	*opening = (struct opening){ .tag = handshake_hash, .server = p->server, .time = time };
}
