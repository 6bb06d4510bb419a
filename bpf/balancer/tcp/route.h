/*
 * Chooses the server for a TCP segment, and brings its flow up to date. A SYN goes by the hash, and all else by
 * its flow. Writes p->connections, server, outcome, opens, flow and, for `nat` and `dnat`, the tuple of p->out.
 *
 * Anyone can forge a SYN. So one that meets an open connection gets a second flow of that 4-tuple,
 * which replaces the first only when its handshake completes.
 */
#pragma once

#include "balancer/flow/cache.h"
#include "balancer/maglev.h"
#include "balancer/nat/allocate.h"
#include "balancer/splice/flow.h"
#include "balancer/tcp/lifecycle.h"

INLINE __u32 server_of_flow(const struct packet *p, const struct flow *flow)
{
	return flow ? slot_of_id(p, flow->server) : 0;
}

/* Notes one of the 4-tuple's flows in p->connections, or deletes it if it is of no more use. */
GLOBAL int recall_connection(__u32 id)
{
	struct packet *p = current_packet();
	const struct flow *flow = flow_at(id);

	if (!p || !flow)
		return 0;
	if (!is_live(&flow->lease, settings.tables[TABLE_TCP_FLOWS].lifetime) || !server_of_flow(p, flow))
		return delete_flow(id);

	__u32 *place = is_opening(flow) ? &p->connections.opening : &p->connections.current;
	const struct flow *rival = flow_at(*place);

	/* The server's data can complete a handshake too. Then the older connection is still here. */
	if (rival && idle_time(&rival->lease) < idle_time(&flow->lease))
		return delete_flow(id);
	delete_flow(*place);
	*place = id;
	return 0;
}

GLOBAL int recall_connections(void)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_TCP) || !p)
		return 0;

	__u32 first = find_flow(TABLE_TCP_FLOWS, p->flow_hash, 0, NO_ENTRY);

	p->connections = (struct recalled_connections){ NO_ENTRY, NO_ENTRY };
	if (first == NO_ENTRY)
		return 0;
	recall_connection(first);
	return recall_connection(find_flow(TABLE_TCP_FLOWS, p->flow_hash, 0, first));
}

/* Returns the flow of the handshake that this SYN repeats, or NO_ENTRY if it opens a connection. */
INLINE __u32 flow_repeated_by_syn(const struct packet *p, const struct flow *opening, const struct flow *current)
{
	if (opening && !yields_to_syn(opening)) {
		/* The server's answer to the first may be on its way, so the same SYN follows it even to a drained server. */
		enum availability least = is_near(p->segment.sequence, opening->tcp.client_next) ? SERVER_KEEPS_CONNECTIONS : SERVER_ACCEPTS;

		if (availability_of(p, server_of_flow(p, opening)) >= least)
			return p->connections.opening;
	}

	/* A copy that the network has held up. */
	if (current && !yields_to_syn(current) && current->tcp.client_next - p->segment.sequence - 1 < NEAR)
		return p->connections.current;
	return NO_ENTRY;
}

/* The agent repeats its SYN until the server has answered. Any flow without that cookie is an earlier connection's. */
GLOBAL __u32 flow_of_cookie(void)
{
	const struct packet *p = current_packet();

	if (!enabled(FEATURE_SPLICE) || !p)
		return NO_ENTRY;
	if (has_same_cookie(p, p->connections.opening))
		return p->connections.opening;
	return has_same_cookie(p, p->connections.current) ? p->connections.current : NO_ENTRY;
}

/* For a segment without a flow. Only the agent, and `doctor`, can lead a SYN to a server in a group. */
INLINE __u32 new_tcp_server(struct packet *p, const struct service *service)
{
	__u32 named = enabled(FEATURE_SPLICE) && service->routes_tcp && p->opens ? directed_server(p) : 0;

	p->outcome = named ? FORWARD_NAME : FORWARD_HASH;
	return named ?: hash_to_server(p, service);
}

GLOBAL int choose_tcp_server(void)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_TCP) || !service)
		return 0;
	recall_connections();

	const struct flow *opening = flow_at(p->connections.opening), *current = flow_at(p->connections.current);

	if (is_syn(&p->in))
		p->flow = opens_splice(p) ? flow_of_cookie() : flow_repeated_by_syn(p, opening, current);
	else if (opening && (!current || is_near(p->segment.sequence, opening->tcp.client_next)))
		p->flow = p->connections.opening;
	else
		p->flow = p->connections.current;
	p->opens = is_syn(&p->in) && p->flow == NO_ENTRY;
	p->outcome = FORWARD_FLOW;
	p->server = server_of_flow(p, flow_at(p->flow)) ?: new_tcp_server(p, service);
	return 0;
}

/* A SYN reuses an ended flow to its server, and so keeps a NAT port that suits it. Returns that flow, or NO_ENTRY. */
GLOBAL __u32 make_way_for_syn(void)
{
	struct packet *p = current_packet();

	if (!p)
		return NO_ENTRY;

	struct flow *current = flow_at(p->connections.current);

	delete_flow(p->connections.opening);
	p->connections.opening = NO_ENTRY;
	if (!current)
		return NO_ENTRY;
	if (!yields_to_syn(current)) {
		/* Only the slow path tells the segments of the two apart. */
		current->tcp.checked = 0;
		return NO_ENTRY;
	}

	__u32 id = p->connections.current;

	p->connections.current = NO_ENTRY;
	if (server_of_flow(p, current) == p->server)
		return id;
	delete_flow(id);
	return NO_ENTRY;
}

INLINE void clamp_syn(struct xdp_md *ctx, const struct packet *p, const struct server *server)
{
	__u32 client_mtu = settings.link.mtu;

	/* A server behind `nat` never hears of a narrow path, so it must not send more than one takes. */
	if (forwards_by(server, FEATURE_NAT) && client_mtu > NARROW_PATH_MTU)
		client_mtu = NARROW_PATH_MTU;
	clamp_segment(ctx, mss_through(server, client_mtu, p->in.ipv6));
}

/* Returns CONTINUE, or XDP_DROP if the flow needs a NAT port and has none. */
GLOBAL int track_tcp(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!enabled(FEATURE_TCP) || !server || !server->id || !has_next_hop(server))
		return CONTINUE;
	p->tcp_timestamp = 0;
	if (is_syn(&p->in)) {
		clamp_syn(ctx, p, server);
		if (translates(server))
			p->tcp_timestamp = read_timestamp(ctx);
	}
	if (p->opens)
		p->flow = make_way_for_syn();

	bool is_new = p->flow == NO_ENTRY;

	if (is_new)
		p->flow = create_flow(p->flow_hash, server->id);

	struct flow *flow = flow_at(p->flow);

	if (!flow)
		return translates(server) ? drop(p, DROP_NAT_EXHAUSTED) : CONTINUE;
	update_flow(p, flow, server);

	int action = translates(server) ? provide_port(ctx) : CONTINUE;

	follow_client_segment(ctx, is_new, translates(server));
	if (!translates(server))
		presume_open(p, flow);
	if (flow->lease.state != TCP_ESTABLISHED)
		return action;
	if (p->flow == p->connections.opening)
		delete_flow(p->connections.current);
	if ((p->flow == p->connections.opening || p->connections.opening == NO_ENTRY) && !(flow->tcp.splice & SPLICE_OWES_HEADER))
		flow->tcp.checked = tcp_check(p, flow);
	return action;
}
