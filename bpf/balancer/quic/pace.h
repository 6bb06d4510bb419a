/*
 * Under direct return, a first packet that went by the hash needs no state: the next would hash alike.
 * So in a flood, a CPU records only so many a second, which spares its time and the tables' reserve.
 * The flow of a real client is then made by its second packet.
 */
#pragma once

#include "balancer/state/table.h"

/* Far more than real clients open on one core. */
#define RECORDED_OPENINGS_A_SECOND 100000

INLINE bool can_wait(struct packet *p, const struct server *server)
{
	if (!p->opens || p->outcome != FORWARD_HASH || p->injected || translates(server) || p->socket.first_flow != NO_ENTRY)
		return false;
	if (now() - p->pace_since >= seconds(1)) {
		p->pace_since = now();
		p->paced_openings = 0;
	}
	return ++p->paced_openings > RECORDED_OPENINGS_A_SECOND;
}
