/*
 * The servers' side of a search behind `nat` and `dnat`: no reply on an OFFERED flow reaches the client until its server
 * has shown that it owns the connection. Reads what nat/reply.h wrote.
 */
#pragma once

#include "balancer/quic/lifecycle.h"
#include "balancer/search/search.h"
#include "lib/owner.h"

/*
 * Other UDP must never reach two servers, so a service is searched only once a server has shown that it speaks QUIC.
 * An Initial does that if it answers a client's, with a CID of the server's own. An echo cannot do both.
 */
GLOBAL int notice_quic_server(struct xdp_md *ctx)
{
	const struct packet *p = current_packet();
	struct searched_service *searched = p ? lookup(&search_services, p->service) : NULL;
	const struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!enabled(FEATURE_SEARCH) || !searched || searched->speaks_quic || !flow || flow->lease.state != QUIC_ANSWERED)
		return 0;

	__u64 start = read_payload(ctx, p, p->payload_offset);

	if (start & QUIC_LONG_HEADER && long_header_type(start) == TYPE_INITIAL && answers_our_initial(ctx))
		searched->speaks_quic = true;
	return 0;
}

/* The length at which p->server reads a CID that is not its own, or 0. */
INLINE __u32 reset_cid_length(const struct packet *p, const struct searched_server *searched)
{
	return usual_cid_length(p->server) ?: searched->token_octets;
}

/* The agent keeps a first answer, and sends it on when the second follows it there. Returns CONTINUE or an XDP action. */
GLOBAL int judge_offered_reply(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;
	const struct searched_server *searched = p ? lookup(&search_servers, p->server) : NULL;

	if (!enabled(FEATURE_SEARCH) || !flow || !searched)
		return CONTINUE;

	__u64 flow_hash = client_hash(p, flow);
	const struct record *search = search_of(flow_hash);

	/*
	 * This server has been found to be the owner. Or the search is over, and the flow was established before it
	 * began.
	 */
	if (search ? search->search.owner == flow->server : flow->lease.grade == GRADE_PROVEN) {
		end_offering(flow, false);
		return CONTINUE;
	}
	if (!is_running(search) || p->in.payload_length <= RESET_TOKEN_LENGTH ||
	    read_payload(ctx, p, p->payload_offset) & QUIC_LONG_HEADER)
		return drop(p, DROP_NOT_OWNER);

	__u16 ending = ending_digest(read_payload(ctx, p, payload_end(p) - 16), read_payload(ctx, p, payload_end(p) - 8));
	bool never_resets = searched->resets == RESETS_NEVER;
	enum answer answer = never_resets ? ANSWER_OWNER : judge_answer(&flow->quic.offer.first_ending, ending);
	__u32 key = mix(flow_hash + p->flow) + flow->quic.offer.first_ending;
	bool can_hold = !never_resets && fits_agent(p) && agent_listens(ctx);

	if (answer == ANSWER_FIRST && can_hold)
		return hand_to_search(ctx, HANDOFF_FIRST_ANSWER, find_search(flow_hash), key);
	if (answer != ANSWER_OWNER || !found_owner(flow_hash))
		return drop(p, DROP_NOT_OWNER);

	/* Where the CID's length was a guess, a forger may have drawn two different resets. */
	end_offering(flow, never_resets || reset_cid_length(p, searched));
	flow->quic.flags &= ~QUIC_HASHED;
	return can_hold ? hand_to_search(ctx, HANDOFF_SECOND_ANSWER, 0, key) : CONTINUE;
}

/* For a server's datagram on `flow`, which is p->flow. Returns CONTINUE if the client is to get it now. */
INLINE int screen_server_datagram(struct xdp_md *ctx, const struct flow *flow)
{
	int action = enabled(FEATURE_SEARCH) && flow->lease.state == QUIC_OFFERED ? judge_offered_reply(ctx) : CONTINUE;

	if (action == CONTINUE)
		follow_server_datagram(ctx);
	if (enabled(FEATURE_SEARCH) && flow->lease.state == QUIC_ANSWERED)
		notice_quic_server(ctx);
	return action;
}
