/*
 * A packet that a server has sent back. It gets a further chance at each likely owner in turn, and carries the
 * note of those that have had it, so this needs no state. Reads p->returned; writes p->server, outcome and tunnel.
 */
#pragma once

#include "balancer/join/questions.h"
#include "balancer/join/strays.h"
#include "lib/rate.h"

/* In the order in which they are asked. Each has a bit in `asked`, and `doubter` holds one of these plus one. */
enum candidate {
	CANDIDATE_FIRST_CHOICE,
	CANDIDATE_NAMED, /* by the SID of an Initial, which goes elsewhere if that server is drained */
	CANDIDATE_HASHED,
	CANDIDATE_RANKED,
	CANDIDATES = CANDIDATE_RANKED + RANKED_SERVERS,
};

/*
 * After those comes the roll call: a small pool's other servers are asked in the order of its list, the roll. `asked` then holds this bit, and how
 * much of the roll has been called. The roll's servers are the candidates from CANDIDATES on.
 */
#define ROLL_CALL 0x80

/* In place of an action: none of the likely owners has taken the packet. */
#define NEEDS_SEARCH (-3)

/* On each CPU: 200,000 a second, in bursts of 20,000. */
#define LATER_CHANCE_INTERVAL_NS 5000ULL
#define LATER_CHANCE_BURST 20000

/* The roll call has a budget of its own, so that it cannot use up that of the likely owners: 100,000 a second. */
#define ROLL_CALL_INTERVAL_NS 10000ULL

/* Returns 0 beyond the end of the roll. */
GLOBAL __u32 server_on_roll(__u64 place)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!service || place >= service->join.roll_length)
		return 0;

	const struct maglev_row *row = configured(p, &rankings, service->join.rankings_first + service->maglev_size + place / RANKED_SERVERS);

	barrier_value(place);
	return row ? row->servers[place % RANKED_SERVERS] : 0;
}

/* p->server must be the first choice. */
GLOBAL __u32 candidate_server(__u64 candidate)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!service)
		return 0;
	if (candidate == CANDIDATE_FIRST_CHOICE)
		return p->server;
	if (candidate >= CANDIDATES)
		return server_on_roll(candidate - CANDIDATES);
	if (candidate == CANDIDATE_NAMED)
		return !is_tcp(p) && p->long_header ? route_by_sid(p, service) : 0;
	return candidate == CANDIDATE_HASHED ? hash_to_server(p, service) : ranked_server(p, service, candidate - CANDIDATE_RANKED);
}

/* Returns whether this candidate has not been asked yet. One server can be several candidates. */
GLOBAL int cross_off(__u64 candidate)
{
	struct packet *p = current_packet();
	__u32 slot = candidate_server(candidate);

	if (!p)
		return false;
	if (slot == p->returned.server && p->returned.kind == JOIN_DOUBT)
		p->tunnel.doubter = candidate + 1;
	if (slot == p->returned.server || !slot)
		p->tunnel.asked |= 1 << (candidate & 7);
	return !(p->tunnel.asked >> (candidate & 7) & 1) && is_worth_asking(slot);
}

/* Returns CONTINUE if it has chosen one to ask. If none is left, the roll call begins. Inline, as calls nest only eight deep. */
INLINE int ask_likely_owner(struct packet *p)
{
	__u64 next = CANDIDATES;

	REPEAT(candidate, CANDIDATES)
		if (cross_off(candidate) && next == CANDIDATES)
			next = candidate;
	if (next == CANDIDATES) {
		p->tunnel.asked = ROLL_CALL;
		return NEEDS_SEARCH;
	}

	/* Only the chances after the second are rationed, or a flood would reach the servers sixfold. */
	if (p->returned.asked && !is_within_rate(&p->next_chance_time, LATER_CHANCE_INTERVAL_NS, LATER_CHANCE_BURST))
		return NEEDS_SEARCH;

	/* Even if a reload renumbers the servers meanwhile, the packet must come to an end. */
	p->tunnel.asked |= 1 << (next & 7);
	return ask(candidate_server(next));
}

/* Whether this server of the roll can be asked, and has not been asked as one of the ranking. */
GLOBAL int is_left_to_ask(__u32 slot)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!service)
		return false;
	REPEAT(place, RANKED_SERVERS)
		if (slot == ranked_server(p, service, place))
			return false;
	return is_worth_asking(slot);
}

/* Returns CONTINUE if it has chosen one to ask. */
GLOBAL int call_roll(void)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_JOIN) || !p)
		return XDP_DROP;
	REPEAT(i, LONGEST_ROLL) {
		__u32 slot = server_on_roll(p->tunnel.asked - ROLL_CALL);

		if (!slot)
			break;
		if (is_left_to_ask(slot)) {
			if (!is_within_rate(&p->next_roll_call_time, ROLL_CALL_INTERVAL_NS, LATER_CHANCE_BURST))
				break;
			p->tunnel.asked++;
			return ask(slot);
		}
		p->tunnel.asked++;
	}
	return NEEDS_SEARCH;
}

INLINE bool yields_to_search(const struct packet *p, const struct service *service)
{
	return enabled(FEATURE_SEARCH) && service->search_budget && !p->long_header &&
	       p->tunnel.flags >> JOIN_DOUBT_SHIFT < JOIN_FIRM_DOUBT && agent_runs();
}

/* After choose_joined_server(). Returns CONTINUE if the packet is to be forwarded, or NEEDS_SEARCH. */
GLOBAL int give_next_chance(void)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_JOIN) || !service)
		return XDP_DROP;
	await_no_answer(p->returned.server);
	if (p->returned.kind == JOIN_CLAIM)
		return send_to_owner(p);

	/* The ranking ignores groups, so it could give the connection to a server of another site. */
	if (seeks_listener(p) && service->has_routes)
		return send_as(p, JOIN_TAKE, is_tcp(p) ? p->returned.server : p->server, FORWARD_HASH);

	/* Its CID names a server. The fast path had only guessed which, without decrypting the CID. */
	if (p->tunnel.kind == JOIN_TAKE) {
		if (p->server != p->returned.server)
			note_exception(exception_key(maglev_hash(p), cid_start_of(p)), p->server);
		return CONTINUE;
	}

	p->tunnel.asked = p->returned.asked;
	p->tunnel.doubter = p->returned.doubter;
	p->tunnel.flags |= p->returned.flags & JOIN_HIGHEST_DOUBT << JOIN_DOUBT_SHIFT;
	if (p->returned.asked & ROLL_CALL && p->returned.kind == JOIN_DOUBT)
		p->tunnel.doubter = CANDIDATES + p->returned.asked - ROLL_CALL;

	bool is_cut_short = has_lost_chance(p->returned.asked);

	if (!is_cut_short && !(p->tunnel.asked & ROLL_CALL) && ask_likely_owner(p) == CONTINUE)
		return CONTINUE;
	if (!is_cut_short && p->tunnel.asked & ROLL_CALL && call_roll() == CONTINUE)
		return CONTINUE;
	if (p->tunnel.doubter && (is_cut_short || !yields_to_search(p, service)))
		return send_as(p, JOIN_TAKE, candidate_server(p->tunnel.doubter - 1), FORWARD_FLOW);
	if (seeks_listener(p))
		return send_as(p, JOIN_TAKE, p->server, FORWARD_HASH);
	count_stray();
	return is_cut_short ? drop(p, DROP_NO_OWNER) : NEEDS_SEARCH;
}

/* Whether every server of the service has sent the packet back. One that was passed over may yet be its owner. */
GLOBAL int is_refused_by_all(void)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_JOIN) || !service || !service->join.roll_length || p->tunnel.asked != ROLL_CALL + service->join.roll_length)
		return false;
	REPEAT(place, LONGEST_ROLL) {
		__u32 slot = server_on_roll(place);

		if (!slot)
			break;
		if (slot != p->returned.server && !is_worth_asking(slot))
			return false;
	}
	return true;
}
