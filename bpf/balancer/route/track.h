/*
 * Brings the tables up to date with a packet whose server has been chosen. Reads what route.h wrote.
 * Writes p->flow and, for `nat` and `dnat`, the tuple of p->out.
 */
#pragma once

#include "balancer/nat/proof.h"
#include "balancer/route/flow_cache.h"
#include "balancer/route/guessed_cids.h"
#include "balancer/route/pace.h"
#include "balancer/route/route.h"

/* The 4-tuple's first flow, if that goes to this server. */
INLINE bool is_first_flow(const struct packet *p)
{
	struct flow *flow = p->recalled.owner == p->server ? lookup(&flows, p->recalled.lease) : NULL;

	if (flow && unlikely(flow->flags & FLOW_ANONYMOUS)) {
		set_flow_tuple(flow, &p->in.tuple);
		flow->flags &= ~FLOW_ANONYMOUS;
	}
	return flow && has_tuple(flow, &p->in.tuple);
}

/* Sets p->flow, to NO_LEASE if the table has no room. Returns whether the flow is new. */
GLOBAL int provide_flow(void)
{
	struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!server || !service)
		return false;
	p->flow = p->recalled.lease;
	if (likely(is_first_flow(p)))
		return false;

	/* A secondary flow can outlive the first, and must not lose its port with it. */
	__u64 secondary = secondary_tag(p->flow_tag, server->id);

	p->flow = p->recalled.lease != NO_LEASE || translates(server) ? find_flow(p, secondary, service) : NO_LEASE;
	if (p->flow != NO_LEASE)
		return false;
	if (p->recalled.server)
		p->flow = create_flow(secondary, server->id, FLOW_SECONDARY);
	else
		p->flow = create_flow(p->flow_tag, server->id, 0);
	return true;
}

/*
 * For a packet of a secondary flow. A CID that nothing else places goes to the server of the socket's
 * latest handshake, because clients mostly change their CID straight after one.
 */
GLOBAL int share_socket(int is_trusted)
{
	const struct packet *p = current_packet();

	if (!p)
		return 0;

	/* If the first flow has gone, an entry without a server keeps this record. */
	__u32 id = p->recalled.lease != NO_LEASE ? p->recalled.lease : create_flow(p->flow_tag, 0, 0);
	struct lease *lease = lease_at(TABLE_FLOWS, id);
	struct flow *first = lookup(&flows, id);

	if (!lease || !first)
		return 0;
	if (!p->recalled.owner) {
		if (lease->server || lease->grade == GRADE_FILLING) {
			release_port(first, id);
			fill_lease(lease, 0, 0);
		}
		renew(lease);
		if (is_trusted)
			protect_lease(flow_table(p), id, false);
	}
	if (!(first->flags & FLOW_SHARED)) {
		first->flags |= FLOW_SHARED;
		set_note(lease, 0);
	}
	if (!p->recalled.server || (p->shows_server_cid && is_trusted))
		first->latest_server = p->server;
	return 0;
}

/* A connection that moves onto a 4-tuple which has gone quiet is its next user. */
INLINE void hand_over_socket(const struct packet *p)
{
	struct flow *first = lookup(&flows, p->recalled.lease);

	if (first && !first->latest_server && !p->long_header && !p->recalled.is_active)
		first->latest_server = p->server;
}

/* Replies leave by the neighbour that the client's last packet came from. */
INLINE void follow_last_hop(const struct packet *p, struct flow *flow)
{
	if (*(__u64 *)&flow->last_hop != *(__u64 *)&p->last_hop)
		flow->last_hop = p->last_hop;
}

/* A server with the wrong key works until a client migrates. Only its handshakes show that sooner. */
INLINE void judge_server_cid(const struct packet *p, const struct service *service)
{
	struct server_state *state = lookup(&server_states, p->server);
	__u16 has_configs = 0;

#pragma unroll
	for (int i = 0; i < 8; i++)
		has_configs |= service->cid_configs[i];
	if (!state || !has_configs)
		return;
	if (p->outcome != FORWARD_CID) {
		__sync_fetch_and_add(&state->unroutable_cids, 1);
		state->unroutable_run++;
	} else if (state->unroutable_run) {
		state->unroutable_run = 0;
	}
}

INLINE void follow_server_cid(const struct packet *p, struct flow *flow, const struct server *server, bool is_proven)
{
	flow->cid_length = p->cid_length;
	flow->flags |= FLOW_SAW_HANDSHAKE;
	flow->latest_server = 0;
	flow->witness = cid_digest(p, known_cid_octets(flow));
	if (p->outcome == FORWARD_CID)
		return;
	if (p->recalled.flags & FLOW_SHARED && p->handshake != NO_LEASE)
		correct_guess(server->id);
	if (learn_cid(p->cid_length, server->id, is_proven) == CID_NEW)
		observe_cid_length(p->server, p->cid_length);
}

/* For a short header that names no server. Returns the octets that identify its connection, or 0 if that is not final. */
INLINE __u32 follow_unnamed_cid(const struct packet *p, struct flow *flow, const struct server *server,
				const struct service *service, bool is_proven)
{
	bool learns = enabled(FEATURE_LEARN) && service->learns_cids;
	bool is_opaque = !learns || (flow->flags & FLOW_SAW_HANDSHAKE && flow->cid_length < MIN_LEARNED_LENGTH);

	flow->flags = (flow->flags & ~FLOW_OPAQUE) | (is_opaque ? FLOW_OPAQUE : 0);
	if (is_opaque)
		return 1;
	/* The socket's latest handshake may have ended in the last tables. */
	if (p->recalled.flags & FLOW_SHARED && is_importing())
		return 0;
	if (!flow->cid_length)
		flow->cid_length = p->learned_octets;

	__u32 length = p->learned_octets ?: flow->cid_length ?: presumed_cid_length(server) ?: service->stated_cid_length;

	flow->witness = cid_digest(p, known_cid_octets(flow));
	if (learn_cid(length, server->id, is_proven) != CID_NEW)
		return length ?: MIN_LEARNED_LENGTH;
	if (p->recalled.flags & FLOW_SHARED && !translates(server))
		note_guess(length, server->id);

	/* The next packet comes back this way, and so protects the new entry. */
	return 0;
}

/* Learns what a packet of a trusted flow shows about its CIDs, and opens the fast path to the next. */
GLOBAL int follow_cid(void)
{
	const struct packet *p = current_packet();

	if (!p)
		return 0;

	const struct server *server = configured(p, &servers, p->server);
	const struct service *service = configured(p, &services, p->service);
	struct lease *lease = lease_at(TABLE_FLOWS, p->flow);
	struct flow *flow = lookup(&flows, p->flow);
	__u32 octets = p->sid_octets;

	if (!server || !service || !lease || !flow)
		return 0;
	if (p->long_header) {
		if (!p->shows_server_cid)
			return 0;
		judge_server_cid(p, service);
		follow_server_cid(p, flow, server, lease->grade == GRADE_PROVEN);

		/* Otherwise the first short header has nothing to add, and may take the fast path. */
		if (p->outcome != FORWARD_CID || translates(server) || lease->grade != GRADE_PROVEN)
			return 0;
	}
	if (p->outcome == FORWARD_CID) {
		flow->flags &= ~FLOW_OPAQUE;
	} else {
		__u32 identifying = follow_unnamed_cid(p, flow, server, service, lease->grade == GRADE_PROVEN);

		octets = identifying && octets > identifying ? octets : identifying;
	}

	/* A packet too short to decode says nothing about a longer one that starts alike. */
	if (octets && octets <= p->cid_length && !(flow->flags & (FLOW_SECONDARY | FLOW_SHARED)))
		cache_decision(p, lease, octets);
	return 0;
}

/*
 * A flow waits for its socket's latest handshake to prove it, and that one may stall while an earlier
 * one goes on. So its new CIDs are learned too, but get no protection from a flood.
 */
INLINE void follow_unproven_cid(const struct packet *p, const struct flow *flow, const struct server *server)
{
	if (flow->evidence == EVIDENCE_SERVER_SCID && !p->long_header && p->outcome == FORWARD_FLOW)
		learn_cid(flow->cid_length, server->id, false);
}

INLINE __u8 current_second(void)
{
	return now() / settings.ticks_per_second;
}

/* Under direct return nothing is proof. But a flood seldom feigns a whole handshake, or comes back later. */
INLINE bool seems_real(const struct packet *p, const struct flow *flow)
{
	if (p->long_header)
		return p->shows_server_cid && !p->may_open && p->handshake != NO_LEASE;
	return flow->flags & FLOW_SAW_HANDSHAKE || (__u8)(current_second() - flow->began) >= 2;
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
	if (p->long_header) {
		/* The next tables would not know that the socket has several servers. Only an opening is cheap to lose. */
		if (unlikely(p->opens && p->recalled.server && p->recalled.server != p->server) && is_importing())
			return drop(p, DROP_RESIZING);
		track_handshake(p, server);
	}

	bool is_new = provide_flow();
	/* A known handshake has had an earlier packet too, whose flow may be in the last tables or gone. */
	bool is_trusted = !is_new || (p->shows_server_cid && p->handshake != NO_LEASE);
	bool needs_port = translates(server) && has_next_hop(server);
	struct lease *lease = lease_at(TABLE_FLOWS, p->flow);
	struct flow *flow = lookup(&flows, p->flow);

	if (!lease || !flow)
		return needs_port ? drop(p, DROP_NAT_EXHAUSTED) : CONTINUE;
	renew(lease);
	if (is_new) {
		flow->cid_length = p->learned_octets;
		flow->evidence = translates(server) ? EVIDENCE_REPLY_DCID : EVIDENCE_SETTLED;
		flow->began = translates(server) ? 0 : current_second();
	}

	int action = needs_port ? provide_port(ctx) : CONTINUE;

	if (is_new)
		fill_lease(lease, server->id, 0);
	if (action != CONTINUE)
		return action;

	if (translates(server)) {
		follow_last_hop(p, flow);
		is_trusted = needs_port && weigh_client_packet(p, lease, flow, is_new);
		if (is_trusted && lease->grade != GRADE_PROVEN)
			prove_flow(p->flow, port_space_of(p));
	} else if (p->directive.flags & DIRECTIVE_PROVEN || (!is_new && seems_real(p, flow))) {
		protect_lease(TABLE_FLOWS, p->flow, p->directive.flags & DIRECTIVE_PROVEN);
	}

	if (unlikely(flow->flags & FLOW_SECONDARY)) {
		share_socket(is_trusted);
		if (is_new)
			hand_over_socket(p);
	}
	p->is_trusted = is_trusted;
	if (!is_trusted && enabled(FEATURE_LEARN) && translates(server))
		follow_unproven_cid(p, flow, server);
	if (enabled(FEATURE_STATELESS) && p->outcome == FORWARD_CID && !translates(server))
		note_recent_flow(p);
	return CONTINUE;
}

/*
 * Returns CONTINUE, or XDP_DROP if the flow needs a NAT port and has none, or must wait for new tables.
 * Two calls, as nested they take too much stack.
 */
INLINE int track(struct xdp_md *ctx, struct packet *p)
{
	p->is_trusted = false;

	int action = track_flow(ctx);

	if (p->is_trusted)
		follow_cid();
	return action;
}
