/*
 * Brings the tables up to date with a packet whose server has been chosen. Reads what route.h wrote.
 * Writes p->flow and, for `nat` and `dnat`, the tuple of p->out.
 */
#pragma once

#include "balancer/nat/allocate.h"
#include "balancer/quic/follow_cids.h"
#include "balancer/quic/lifecycle.h"
#include "balancer/quic/pace.h"

/*
 * For a packet of a secondary flow. A CID that nothing else places goes to the server of the socket's latest
 * handshake, because clients mostly change their CID straight after one.
 */
GLOBAL int share_socket(int is_new)
{
	const struct packet *p = current_packet();

	if (!p)
		return 0;

	const struct recalled_socket *socket = &p->socket;
	__u32 id = socket->first_flow != NO_ENTRY ? socket->first_flow : socket->lapsed_flow;

	if (id == NO_ENTRY)
		id = create_flow(p->flow_hash, 0);

	struct flow *first = flow_at(id);
	const struct flow *secondary = flow_at(p->flow);

	if (!first || !secondary || id == p->flow)
		return 0;
	if (!socket->first_server) {
		release_port(id);
		keep_for_secondary(first, secondary);
	}

	/* A connection that moves onto a 4-tuple which has gone quiet is its next user. */
	bool is_next_user = is_new && !p->long_header && !socket->is_active && socket->default_server == socket->first_server;

	if (!socket->default_server || (p->shows_server_cid && p->is_trusted) || is_next_user)
		first->quic.default_server = secondary->server;
	else if (!socket->is_shared)
		first->quic.default_server = first->server;
	if (first->lease.state == QUIC_ESTABLISHED)
		first->quic.decision = 0;
	return 0;
}

GLOBAL int track_flow(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!server || !server->id)
		return CONTINUE;
	if (can_wait(p, server)) {
		count_event(p, EVENT_FLOWS_DEFERRED);
		return CONTINUE;
	}
	if (p->opens) {
		prefetch_tags(TABLE_HANDSHAKES, p->handshake_hash);
		prefetch_first_set(p->flow_hash);
	}
	if (p->long_header)
		track_handshake(server->id);

	bool is_new = p->flow == NO_ENTRY, needs_port = translates(server) && has_next_hop(server);

	if (is_new)
		p->flow = add_flow_to_socket();

	struct flow *flow = flow_at(p->flow);

	if (!flow)
		return needs_port ? drop(p, DROP_NAT_EXHAUSTED) : CONTINUE;
	update_flow(p, flow, server);
	if (is_new)
		flow->quic.cid_length = p->learned_octets;

	int action = needs_port ? provide_port(ctx) : CONTINUE;

	follow_client_datagram(is_new, translates(server));
	if (action != CONTINUE)
		return action;

	/* Under direct return any second packet is trusted. A known handshake has had a first, even if its flow has gone. */
	if (translates(server))
		p->is_trusted = flow->lease.state == QUIC_ESTABLISHED;
	else
		p->is_trusted = !is_new || (p->shows_server_cid && p->handshake != NO_ENTRY);
	if (unlikely(flow->quic.flags & QUIC_SECONDARY))
		share_socket(is_new);
	if (enabled(FEATURE_LEARN) && translates(server))
		follow_unproven_cid(p, flow);
	if (enabled(FEATURE_STATELESS) && p->outcome == FORWARD_CID && !translates(server))
		note_recent_flow(p);
	return CONTINUE;
}

/* Returns CONTINUE, or XDP_DROP if the flow needs a NAT port and has none. Two calls, as nested they take too much stack. */
INLINE int track_quic(struct xdp_md *ctx, struct packet *p)
{
	p->is_trusted = false;

	int action = track_flow(ctx);

	if (p->is_trusted)
		follow_cids();
	return action;
}
