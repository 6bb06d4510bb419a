/*
 * Under direct return, a first packet that went by the hash needs no state: the next would hash alike.
 * So in a flood, a CPU records only so many a second, which spares its time and the tables' reserve.
 * The flow of a real client is then made by its second packet.
 */
#pragma once

#include "balancer/state/table.h"

/* Far more than real clients open on one core. */
#define RECORDED_OPENINGS_A_SECOND 100000

struct pace {
	__u64 since;
	__u64 openings;
};

PER_CPU(paces, struct pace, 1);

INLINE bool can_wait(const struct packet *p, const struct server *server)
{
	if (!p->opens || p->outcome != FORWARD_HASH || p->injected || translates(server) || p->socket.first_flow != NO_ENTRY)
		return false;

	struct pace *pace = lookup(&paces, 0);

	if (!pace)
		return false;
	if (now() - pace->since >= seconds(1))
		*pace = (struct pace){ .since = now() };
	return ++pace->openings > RECORDED_OPENINGS_A_SECOND;
}
