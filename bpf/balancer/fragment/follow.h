/* Sends a later fragment the way that route.h has recorded. Writes the fields that the stages write for a whole packet. */
#pragma once

#include "balancer/forward/forward.h"
#include "balancer/nat/reply.h"

/* Returns CONTINUE if it has a route. A fragment that no first one has claimed may be the host's own. */
GLOBAL int route_later_fragment(void)
{
	struct packet *p = current_packet();

	if (!p)
		return XDP_PASS;

	const struct fragment_route *route = &p->fragment.route;

	if (!recall_fragment_route() || route->outcome == PASS_OTHER)
		return pass(p, PASS_OTHER);

	const struct server *server = server_with_id(p, route->server);

	if (!server)
		return drop(p, DROP_FRAGMENT);
	if (route->is_reply && !may_come_from(server, p->last_hop.via & VLAN_ID))
		return drop(p, DROP_FORGED_REPLY);
	p->service = server->service;
	p->server = server->id & 0xffff;
	p->outcome = route->outcome;
	p->is_reply = route->is_reply;
	p->flow_hash = route->flow_hash;
	p->out.tuple = route->out;
	*(__u32 *)&p->in.tuple.source_port = route->ports;
	p->long_header = p->may_fragment = false;
	return CONTINUE;
}

INLINE int forward_later_fragment(struct xdp_md *ctx, const struct packet *p)
{
	int action = route_later_fragment();

	if (action != CONTINUE)
		return action;
	return p->is_reply ? send_reply(ctx, p->fragment.route.hop) : forward(ctx);
}
