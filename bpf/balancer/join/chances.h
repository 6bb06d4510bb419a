/*
 * A packet that a server has sent back. It gets a further chance at each likely owner in turn, and carries the
 * note of those that have had it, so this needs no state. Reads p->returned; writes p->server, outcome and tunnel.
 */
#pragma once

#include "balancer/join/search.h"
#include "lib/rate.h"

/* In the order in which they are asked. Each has a bit in `asked`, and `doubter` holds one of these plus one. */
enum candidate {
	CANDIDATE_FIRST_CHOICE,
	CANDIDATE_NAMED, /* by the SID of an Initial, which goes elsewhere if that server is drained */
	CANDIDATE_HASHED,
	CANDIDATE_RANKED,
	CANDIDATES = CANDIDATE_RANKED + RANKED_SERVERS,
};

/* In place of an action: none of the likely owners has taken the packet. */
#define NEEDS_SEARCH (-3)

/* On each CPU: 200,000 a second, in bursts of 20,000. */
#define LATER_CHANCE_INTERVAL_NS 5000ULL
#define LATER_CHANCE_BURST 20000

/* p->server must be the first choice. */
GLOBAL __u32 candidate_server(__u64 candidate)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!service)
		return 0;
	if (candidate == CANDIDATE_FIRST_CHOICE)
		return p->server;
	if (candidate == CANDIDATE_NAMED)
		return !is_tcp(p) && p->long_header ? route_by_sid(p, service) : 0;
	return candidate == CANDIDATE_HASHED ? hash_to_server(p, service) : ranked_server(p, service, candidate - CANDIDATE_RANKED);
}

/* Returns whether this candidate has yet to be asked. One server can be several candidates. */
GLOBAL int cross_off(__u64 candidate)
{
	struct packet *p = current_packet();
	__u32 slot = candidate_server(candidate);

	if (!p)
		return false;
	if (slot == p->returned.server && p->returned.kind == JOIN_DOUBT && !p->tunnel.doubter)
		p->tunnel.doubter = candidate + 1;
	if (slot == p->returned.server || !slot)
		p->tunnel.asked |= 1 << (candidate & 7);
	return !(p->tunnel.asked >> (candidate & 7) & 1) && is_reachable(p, slot);
}

/* After choose_joined_server(). Returns CONTINUE if the packet is to be forwarded, or NEEDS_SEARCH. */
GLOBAL int give_next_chance(void)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_JOIN) || !service)
		return XDP_DROP;
	if (p->returned.kind == JOIN_CLAIM)
		return send_to_owner(p);

	/* The fast path has guessed what its CID says. */
	if (p->tunnel.kind == JOIN_TAKE) {
		if (p->server != p->returned.server)
			note_exception(exception_key(maglev_hash(p), cid_start_of(p)), p->server);
		return CONTINUE;
	}

	__u64 next = CANDIDATES;

	p->tunnel.asked = p->returned.asked;
	p->tunnel.doubter = p->returned.doubter;
	REPEAT(candidate, CANDIDATES)
		if (cross_off(candidate) && next == CANDIDATES)
			next = candidate;

	/* Every packet has its second chance. The later ones are rationed, or a flood would reach the servers sixfold. */
	if (next < CANDIDATES && (!p->returned.asked || is_within_rate(&p->next_chance_time, LATER_CHANCE_INTERVAL_NS, LATER_CHANCE_BURST))) {
		__u32 server = candidate_server(next);

		/* Even if a reload renumbers the servers meanwhile, the packet must come to an end. */
		p->tunnel.asked |= 1 << (next & 7);
		return send_as(p, JOIN_ASK, server, FORWARD_SECOND_CHANCE);
	}
	if (p->tunnel.doubter)
		return send_as(p, JOIN_TAKE, candidate_server(p->tunnel.doubter - 1), FORWARD_FLOW);
	return NEEDS_SEARCH;
}

/* Whether every server of the service has sent the packet back. */
INLINE bool is_refused_by_all(const struct packet *p)
{
	const struct service *service = configured(p, &services, p->service);

	return service && service->join.are_all_ranked && p->tunnel.asked == (1 << CANDIDATES) - 1;
}
