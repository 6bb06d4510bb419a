/*
 * The search for the server that owns a connection, whatever the protocol and the forwarding mode:
 *
 *   seek_owner() ─► the agent ─► an offer to each server: route_offer() ─► an answer ─► found_owner()
 *                       └─ nobody has answered in time ─► seek_owner() again, which ends the search
 *
 * A 4-tuple has one search at a time, for one connection. Its record outlasts it, so that the packets behind it follow its result.
 * The agent's side is src/agent/search/. Reads p->flow_hash; writes p->server and p->outcome.
 */
#pragma once

#include "balancer/agent.h"
#include "balancer/flow/servers.h"
#include "balancer/search/budget.h"
#include "balancer/state/records.h"

/* A search offers this many of its client's packets at once, and twice as many more for each second that it runs. */
#define OFFERED_BURST 4

/*
 * This many further packets wait in the agent for the owner, and as many again for each second. The hash would take them to a server
 * that may reset the client.
 */
#define HELD_BURST 64

/* What fits in a chunk of the agent's memory. */
#define MAX_SEARCHED_PACKET 3584

INLINE __u64 search_hash(const struct packet *p, __u64 flow_hash)
{
	return is_tcp(p) ? finish_hash(flow_hash) : flow_hash;
}

/* `flow_hash` is that of the client's 4-tuple. Returns the id of its search, which may have ended, or NO_ENTRY. */
GLOBAL __u32 find_search(__u64 flow_hash)
{
	const struct packet *p = current_packet();
	__u32 id = enabled(FEATURE_SEARCH) && p ? find_record(TABLE_SEARCHES, search_hash(p, flow_hash)) : NO_ENTRY;
	const struct record *record = record_at(TABLE_SEARCHES, id);

	return record && is_live(&record->lease, settings.tables[TABLE_SEARCHES].lifetime) ? id : NO_ENTRY;
}

/* Not record_at(), where clang may add the offset before the check if the result is checked twice. */
INLINE struct record *search_at(__u64 id)
{
	struct record_set *set = record_set_at(TABLE_SEARCHES, id / WAYS);

	if (!set)
		return NULL;
	barrier_value(id);
	return &set->records[id % WAYS];
}

INLINE struct record *search_of(__u64 flow_hash)
{
	return search_at(find_search(flow_hash));
}

INLINE bool is_running(const struct record *search)
{
	return search && search->lease.state == SEARCH_RUNNING;
}

/* Tells most connections of one socket apart, whatever the length of their CIDs. */
INLINE __u16 search_subject(const struct packet *p)
{
	return is_tcp(p) ? 0 : cid_digest(p, 4);
}

INLINE bool is_subject(const struct packet *p, const struct record *search)
{
	return search && search->search.subject == search_subject(p);
}

/* The agent tells a search from the next in the same record by this. */
INLINE __u32 search_key(const struct record *search)
{
	return search->key ^ search->search.subject;
}

/* p->server owns the connection of this 4-tuple. Returns false if no search is running for it: the first verdict stands. */
GLOBAL int found_owner(__u64 flow_hash)
{
	const struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;
	struct record *search = search_of(flow_hash);

	if (!server || !is_running(search))
		return false;
	search->search.owner = server->id;
	barrier();
	search->lease.state = SEARCH_FOUND;
	count_event(p, EVENT_SEARCHES_FOUND);
	return true;
}

INLINE bool is_offer(const struct packet *p)
{
	return enabled(FEATURE_SEARCH) && p->directive.search == SEARCH_STEP_OFFER;
}

/* Returns CONTINUE with p->server set, or XDP_DROP if the offer is no longer needed. */
GLOBAL int route_offer(void)
{
	struct packet *p = current_packet();

	if (!p)
		return XDP_DROP;

	struct searched_server *searched = lookup(&search_servers, p->directive.server);
	const struct record *search = search_of(p->flow_hash);

	p->server = slot_in_service(p, configured(p, &servers, p->directive.server));
	if (!p->server || !searched || !is_running(search) || !is_subject(p, search))
		return drop(p, DROP_SEARCH);
	__sync_fetch_and_add(&searched->offers, 1);
	p->outcome = FORWARD_OFFER;
	return CONTINUE;
}

/* Generic XDP may hold several datagrams as one, which would not survive the way through the agent. Nor would fragments. */
INLINE bool fits_agent(const struct packet *p)
{
	return !p->is_fragment && p->ip_length <= MAX_SEARCHED_PACKET && p->ip_length <= settings.link.mtu;
}

GLOBAL int hand_to_search(struct xdp_md *ctx, __u32 kind, __u32 search, __u32 key)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_SEARCH) || !p)
		return XDP_DROP;
	finish_checksum_for_agent(ctx, p);
	return redirect_to_agent(ctx, p, LANE_SEARCH, kind, 0, search, key);
}

GLOBAL __u32 begin_search(void)
{
	const struct packet *p = current_packet();
	struct record *search = enabled(FEATURE_SEARCH) && p ? provide_record(TABLE_SEARCHES, search_hash(p, p->flow_hash)) : NULL;

	if (!search)
		return NO_ENTRY;
	search->search = (struct search){ .subject = search_subject(p) };
	set_lease(&search->lease, new_lease(now(), SEARCH_RUNNING, GRADE_UNPROVEN));
	return find_search(p->flow_hash);
}

INLINE bool may_offer_more(const struct record *search)
{
	return search->search.offered < OFFERED_BURST + 2 * OFFERED_BURST * idle_time(&search->lease) / settings.ticks_per_second;
}

INLINE bool may_hold_more(const struct record *search)
{
	__u64 allowed = HELD_BURST + HELD_BURST * idle_time(&search->lease) / settings.ticks_per_second;

	return search->search.held < allowed && search->search.held < 0xff;
}

INLINE int refuse_search(struct packet *p)
{
	count_event(p, EVENT_SEARCHES_REFUSED);
	p->outcome = FORWARD_SEARCH_REFUSED;
	return CONTINUE;
}

/* For a packet behind a search that has ended, or one that the agent gives back because it has given up. */
INLINE int follow_search(struct packet *p, struct record *search)
{
	if (p->directive.search == SEARCH_STEP_REFUSE && (!search || is_running(search))) {
		/* The next packet may begin another. */
		if (search)
			set_lease(&search->lease, 0);
		return refuse_search(p);
	}
	if (is_running(search)) {
		search->lease.state = SEARCH_NOT_FOUND;
		count_event(p, EVENT_SEARCHES_NOT_FOUND);
	}

	__u32 owner = search && search->lease.state == SEARCH_FOUND ? slot_of_id(p, search->search.owner) : 0;

	p->server = owner ?: p->server;
	p->outcome = owner ? FORWARD_SEARCH_FOUND : FORWARD_SEARCH_NOT_FOUND;
	return CONTINUE;
}

/*
 * For a client's packet that needs an owner. p->server is the likeliest, which is asked first. Returns an XDP action if
 * the search has taken the packet. After CONTINUE, p->outcome is FORWARD_SEARCH_FOUND with the owner in p->server, or
 * FORWARD_SEARCH_NOT_FOUND, or FORWARD_SEARCH_REFUSED; or it is unchanged, because no agent listens.
 */
GLOBAL int seek_owner(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_SEARCH) || !p)
		return CONTINUE;

	__u32 id = find_search(p->flow_hash);
	struct record *search = search_at(id);

	/* Another connection of the same socket waits until this search has ended, and its last answers have come. */
	if (search && !is_subject(p, search)) {
		if (p->directive.search || is_running(search) || idle_time(&search->lease) < seconds(1) / 8)
			return drop(p, DROP_SEARCH);
		search = NULL;
	}
	if (p->directive.search || (search && !is_running(search)))
		return follow_search(p, search);
	if (!agent_listens(ctx))
		return CONTINUE;
	if (!search) {
		id = fits_agent(p) && spend_search_budget() ? begin_search() : NO_ENTRY;
		search = search_at(id);
		if (!search)
			return refuse_search(p);
	} else if (!fits_agent(p)) {
		return drop(p, DROP_SEARCH);
	} else if (!may_offer_more(search) || !spend_search_budget()) {
		if (!may_hold_more(search))
			return drop(p, DROP_SEARCH);
		search->search.held++;
		return hand_to_search(ctx, HANDOFF_HOLD, id, search_key(search));
	}
	search->search.offered++;
	return hand_to_search(ctx, HANDOFF_SEARCH, id, search_key(search));
}
