/*
 * Chooses the server for a TCP segment, and brings its flow up to date. A SYN goes by the hash, and
 * all else by its flow. Writes p->server, outcome, flow and, for `nat` and `dnat`, the tuple of p->out.
 *
 * Anyone can forge a SYN. So one that meets an open connection to another server gets a secondary flow,
 * which takes the 4-tuple over only when its handshake completes.
 */
#pragma once

#include "balancer/route/track.h"
#include "balancer/tcp/lifecycle.h"

/* Returns the id of the 4-tuple's flow to this server, or NO_LEASE. */
INLINE __u32 tcp_flow_to(const struct packet *p, const struct service *service, __u32 slot)
{
	const struct server *server = configured(p, &servers, slot);

	if (!slot || !server || p->recalled.lease == NO_LEASE)
		return NO_LEASE;
	return slot == p->recalled.owner ? p->recalled.lease : find_flow(p, secondary_tag(p->flow_tag, server->id), service);
}

/* Returns whether the segment opens a connection, rather than repeats a SYN or belongs to an open one. */
GLOBAL int choose_tcp_server(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_TCP) || !service)
		return false;
	recall_flow();

	__u32 hashed = hash_to_server(p, service);
	const struct flow *current = lookup(&flows, tcp_flow_to(p, service, p->recalled.server));

	p->server = current ? p->recalled.server : hashed;
	p->outcome = current ? FORWARD_FLOW : FORWARD_HASH;

	if (is_syn(&p->in)) {
		bool is_repeated = current && !is_closed(current) && current->evidence != EVIDENCE_SETTLED &&
				   availability_of(p, p->server) == SERVER_ACCEPTS;

		if (is_repeated)
			return false;
		p->server = hashed;
		p->outcome = FORWARD_HASH;
		return true;
	}
	if (p->recalled.flags & FLOW_SHARED && hashed != p->server) {
		const struct flow *rival = lookup(&flows, tcp_flow_to(p, service, hashed));
		const struct server *server = configured(p, &servers, hashed);

		if (rival && server && completes_handshake(ctx, p, rival, translates(server)))
			p->server = hashed;
	}
	return false;
}

/* Frees the 4-tuple's first flow for a SYN, if its connection is over or never came about. */
INLINE void forget_ended_connection(struct packet *p)
{
	const struct flow *first = lookup(&flows, p->recalled.lease);

	if (first && (is_closed(first) || first->evidence != EVIDENCE_SETTLED) && !first->latest_server)
		p->recalled = (struct recalled_flow){ .lease = NO_LEASE };
}

INLINE void begin_tcp_flow(const struct packet *p, struct flow *flow, const struct server *server)
{
	flow->tcp_state = 0;
	if (is_syn(&p->in)) {
		flow->evidence = EVIDENCE_CLIENT_ISN;
		flow->witness = bpf_ntohl(p->in.sequence);
	} else {
		/* Taken over in mid-connection. For TCP, EVIDENCE_REPLY_DCID means only that a reply is awaited. */
		flow->evidence = translates(server) ? EVIDENCE_REPLY_DCID : EVIDENCE_SETTLED;
	}
}

/* Makes the flow in hand the one that its 4-tuple's segments go to. */
INLINE void take_over_tuple(const struct packet *p, bool is_secondary)
{
	struct flow *first = lookup(&flows, p->recalled.lease);
	struct lease *lease = lease_at(TABLE_TCP_FLOWS, p->recalled.lease);

	if (!first || !lease)
		return;
	first->latest_server = is_secondary ? p->server : 0;
	if (is_secondary && p->recalled.owner)
		close_flow(lease, first);
}

INLINE void clamp_syn(struct xdp_md *ctx, const struct packet *p, const struct server *server)
{
	/* A server behind `nat` never hears of a narrow path, so it must not send more than one takes. */
	__u32 mtu = server->mtu - tunnel_overhead(server);

	if (forwards_by(server, FEATURE_NAT) && mtu > NARROW_PATH_MTU)
		mtu = NARROW_PATH_MTU;
	clamp_mss(ctx, mtu, p->in.ipv6);
}

/* Returns CONTINUE, or XDP_DROP if the flow needs a NAT port and has none, or must wait for new tables. */
GLOBAL int track_tcp(struct xdp_md *ctx, int opens)
{
	struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!enabled(FEATURE_TCP) || !server || !server->id || !has_next_hop(server))
		return CONTINUE;
	/* The next tables may hold the 4-tuple's last connection, whose server would reset this one. */
	if (opens && is_importing())
		return drop(p, DROP_RESIZING);
	p->has_timestamp = false;
	if (is_syn(&p->in)) {
		clamp_syn(ctx, p, server);
		if (translates(server))
			read_timestamp(ctx, p);
	}
	if (opens)
		forget_ended_connection(p);

	bool is_new = provide_flow(), is_open;
	struct lease *lease = lease_at(TABLE_TCP_FLOWS, p->flow);
	struct flow *flow = lookup(&flows, p->flow);

	if (!lease || !flow)
		return translates(server) ? drop(p, DROP_NAT_EXHAUSTED) : CONTINUE;
	renew(lease);
	if (is_new || (is_syn(&p->in) && (is_closed(flow) || flow->evidence == EVIDENCE_CLIENT_ISN)))
		begin_tcp_flow(p, flow, server);

	int action = translates(server) ? provide_port(ctx) : CONTINUE;

	if (is_new)
		fill_lease(lease, server->id, 0);
	if (action != CONTINUE)
		return action;

	if (translates(server)) {
		follow_last_hop(p, flow);
		is_open = follow_translated_segment(ctx, p, lease, flow);
	} else {
		is_open = !is_new && follow_direct_segment(ctx, p, lease, flow);
	}

	if (unlikely(flow->flags & (FLOW_SECONDARY | FLOW_SHARED))) {
		if (flow->flags & FLOW_SECONDARY)
			share_socket(is_open);
		if (is_open && !is_syn(&p->in))
			take_over_tuple(p, flow->flags & FLOW_SECONDARY);
	} else if (is_open && !is_syn(&p->in)) {
		set_note(lease, tcp_decision_note(p));
	}
	return CONTINUE;
}
