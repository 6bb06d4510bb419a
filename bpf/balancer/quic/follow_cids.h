/* What a client's packet teaches about the CIDs of its flow. Reads what route.h wrote, and p->flow. */
#pragma once

#include "balancer/flow/cache.h"
#include "balancer/quic/route.h"

/*
 * A server with the wrong key works until a client migrates. Checking the CIDs of its handshakes finds that fault
 * sooner.
 */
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

INLINE __u32 lesson_of(const struct flow *flow)
{
	return flow->lease.grade == GRADE_PROVEN ? LESSON_PROVEN : 0;
}

/* For a long header whose DCID the server chose. */
INLINE void follow_server_cid(const struct packet *p, struct flow *flow)
{
	flow->quic.cid_length = p->cid_length;
	flow->quic.flags |= QUIC_SAW_HANDSHAKE;
	flow->quic.last_cid = cid_digest(p, known_cid_octets(flow));
	if (flow->quic.default_server)
		flow->quic.default_server = flow->server;
	if (p->outcome != FORWARD_CID &&
	    learn_cid(p->cid_length, flow->server, lesson_of(flow) | (p->handshake != NO_ENTRY ? LESSON_CORRECTION : 0)) == CID_NEW)
		observe_cid_length(p->server, p->cid_length);
}

/* For a short header that names no server. Returns the octets that identify its connection, or 0 if that is not final. */
INLINE __u32 follow_unnamed_cid(const struct packet *p, struct flow *flow, const struct server *server,
				const struct service *service)
{
	struct quic_flow *quic = &flow->quic;
	bool learns = enabled(FEATURE_LEARN) && service->learns_cids;
	bool is_opaque = !learns || (quic->flags & QUIC_SAW_HANDSHAKE && quic->cid_length < MIN_LEARNED_LENGTH);

	quic->flags = (quic->flags & ~QUIC_OPAQUE) | (is_opaque ? QUIC_OPAQUE : 0);
	if (is_opaque)
		return 1;
	if (!quic->cid_length)
		quic->cid_length = p->learned_octets;

	__u32 length = p->learned_octets ?: quic->cid_length ?: presumed_cid_length(server) ?: service->stated_cid_length;
	__u32 guess = p->socket.is_shared && !translates(server) ? LESSON_GUESS : 0;

	quic->last_cid = cid_digest(p, known_cid_octets(flow));

	/*
	 * After a new CID, the next packet must take the slow path too, which then protects the CID's entry from
	 * eviction.
	 */
	return learn_cid(length, server->id, lesson_of(flow) | guess) == CID_NEW ? 0 : length ?: MIN_LEARNED_LENGTH;
}

/* Learns what a packet of a trusted flow shows about its CIDs, and opens the fast path to the next. */
GLOBAL int follow_cids(void)
{
	const struct packet *p = current_packet();

	if (!p)
		return 0;

	const struct server *server = configured(p, &servers, p->server);
	const struct service *service = configured(p, &services, p->service);
	struct flow *flow = flow_at(p->flow);
	__u32 octets = p->sid_octets;

	if (!server || !service || !flow)
		return 0;
	if (p->long_header) {
		if (!p->shows_server_cid)
			return 0;
		judge_server_cid(p, service);
		follow_server_cid(p, flow);

		/* After a routable CID the first short header has nothing to add, and may take the fast path. */
		if (p->outcome != FORWARD_CID)
			return 0;
	}
	if (p->outcome == FORWARD_CID) {
		flow->quic.flags &= ~QUIC_OPAQUE;
	} else {
		__u32 identifying = follow_unnamed_cid(p, flow, server, service);

		octets = identifying && octets > identifying ? octets : identifying;
	}

	/* A packet too short to decode says nothing about a longer one that starts alike. */
	if (octets && octets <= p->cid_length && flow->lease.state == QUIC_ESTABLISHED && !flow->quic.default_server &&
	    !(flow->quic.flags & QUIC_SECONDARY))
		cache_decision(p, flow, octets);
	return 0;
}

/* A client may change its CID before its flow is established. That CID is learned too, but gets no protection from a flood. */
INLINE void follow_unproven_cid(const struct packet *p, const struct flow *flow)
{
	if (flow->lease.state < QUIC_OPENING && flow->quic.flags & QUIC_SAW_HANDSHAKE && !p->long_header && p->outcome == FORWARD_FLOW)
		learn_cid(flow->quic.cid_length, flow->server, 0);
}
