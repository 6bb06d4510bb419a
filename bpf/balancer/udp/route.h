/*
 * Chooses the server for a datagram that is not QUIC, and brings its flow up to date. Its payload is never read.
 * Writes p->server, outcome, opens, flow and, for `nat` and `dnat`, the tuple of p->out.
 */
#pragma once

#include "balancer/maglev.h"
#include "balancer/nat/allocate.h"
#include "balancer/udp/lifecycle.h"

/* A busy resolver soon uses each of its ports again, and would keep a drained server in use for ever. */
INLINE bool keeps_server(const struct packet *p, const struct service *service, const struct flow *flow, __u32 server)
{
	enum availability availability = availability_of(p, server);

	return availability == SERVER_ACCEPTS || (availability == SERVER_KEEPS_CONNECTIONS && (!service->is_dns || awaits_answer(flow)));
}

/* p->flow may be one that has lapsed, or that is to change its server. Then p->opens is set. */
GLOBAL int choose_udp_server(void)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_UDP) || !service)
		return 0;
	p->socket.is_shared = false;
	p->flow = find_flow(TABLE_FLOWS, p->flow_hash, 0, NO_ENTRY);

	const struct flow *flow = flow_at(p->flow);
	__u32 known = flow && is_live(&flow->lease, service->idle_ticks) ? slot_of_id(p, flow->server) : 0;

	if (unlikely(p->directive.server))
		p->server = p->directive.server;
	else if (flow && known && keeps_server(p, service, flow, known))
		p->server = known;
	else
		p->server = hash_to_server(p, service) ?: known;
	p->opens = !known || p->server != known;
	p->outcome = p->opens ? FORWARD_HASH : FORWARD_FLOW;
	return 0;
}

/* Returns CONTINUE, or XDP_DROP if the flow needs a NAT port and has none. */
GLOBAL int track_udp(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!enabled(FEATURE_UDP) || !server || !server->id || !has_next_hop(server))
		return CONTINUE;
	if (p->flow == NO_ENTRY)
		p->flow = create_flow(p->flow_hash, server->id);
	else if (p->opens)
		release_port(p->flow);

	struct flow *flow = flow_at(p->flow);

	if (!flow)
		return translates(server) ? drop(p, DROP_NAT_EXHAUSTED) : CONTINUE;
	update_flow(p, flow, server);

	/* Single queries that meet on one 4-tuple by chance must not add up to a session. */
	bool lacks_port = translates(server) && !holds_port();

	if (p->opens || lacks_port)
		begin_udp_flow(flow);
	follow_udp_datagram(false, translates(server));
	return lacks_port ? provide_port(ctx) : CONTINUE;
}
