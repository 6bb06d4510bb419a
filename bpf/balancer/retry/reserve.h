/* Tells the agent how a server will see a client, for tokens that are bound to that. Reads p->out. */
#pragma once

#include "balancer/packet.h"

/* `action` is that of track_quic(). The reservation's server is 0 if the flow could not be made. */
GLOBAL int report_reservation(int action)
{
	struct packet *p = current_packet();
	struct reservation *reservation = p ? lookup(&reservations, p->directive.reservation) : NULL;
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!reservation || !server)
		return XDP_DROP;

	const struct tuple *seen = translates(server) ? &p->out.tuple : &p->in.tuple;
	bool is_made = action == CONTINUE && has_next_hop(server);

	*reservation = (struct reservation){ seen->source, seen->source_port, is_made ? p->server : 0 };
	return action == CONTINUE ? drop(p, AGENT_RESERVATION) : action;
}
