/*
 * The search (search/search.h) under `join`. A server claims an offer that it knows for its own. It tries any other QUIC
 * packet on its application, and claims the client's next one if that has answered as the owner. Writes p->server, outcome and tunnel.
 */
#pragma once

#include "balancer/join/route.h"
#include "balancer/search/search.h"

INLINE int send_as(struct packet *p, enum join_kind kind, __u32 server, enum outcome outcome)
{
	p->tunnel.kind = kind;
	p->server = server;
	p->outcome = outcome;
	return CONTINUE;
}

/* For a packet that has come back as a claim. */
INLINE int send_to_owner(struct packet *p)
{
	send_as(p, JOIN_TAKE, p->returned.server, FORWARD_CLAIMED);
	note_exception(exception_key(maglev_hash(p), cid_start_of(p)), p->server);
	if (enabled(FEATURE_SEARCH))
		found_owner(p->flow_hash);
	return CONTINUE;
}

INLINE int make_offer(struct packet *p)
{
	const struct searched_server *searched = lookup(&search_servers, p->server);

	p->tunnel = (struct join_header){ .kind = JOIN_OFFER, .flags = searched && searched->resets == RESETS_NEVER ? JOIN_NEVER_RESETS : 0 };
	return CONTINUE;
}

/*
 * Only a server that is known to speak QUIC tries an offer on its application. Other servers can only claim what they
 * know.
 */
INLINE bool may_find_migration(const struct packet *p)
{
	struct searched_service *searched = enabled(FEATURE_SEARCH) && !is_tcp(p) ? lookup(&search_services, p->service) : NULL;

	if (searched && !searched->speaks_quic && came_from_server(p) && p->returned.flags & JOIN_SPEAKS_QUIC)
		searched->speaks_quic = true;
	return searched && searched->speaks_quic;
}

/*
 * The agent gives a frame back on the link that it came by, and its source MAC then passes for the way to the client.
 * A neighbour on another link cannot be named so, and leaves that to the routing table.
 */
INLINE void pose_as_from_neighbour(struct xdp_md *ctx, const struct packet *p)
{
	__u64 neighbour = hop_word(&p->last_hop);
	struct ethhdr *eth = frame_start(ctx);

	if (neighbour >> 48 != settings.link_slot << 12)
		neighbour = 0;
	if ((void *)(eth + 1) <= frame_end(ctx))
		copy_mac(eth->h_source, (const __u8 *)&neighbour);
}

/* For a packet that its likely owners have sent back, and for one that the agent gives back. */
GLOBAL int search_joined_servers(struct xdp_md *ctx, int is_refused_by_all)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_JOIN) || !service)
		return XDP_DROP;
	send_as(p, JOIN_TAKE, usual_server(), FORWARD_HASH);
	pose_as_from_neighbour(ctx, p);

	bool is_worthwhile = service->search_budget && (may_find_migration(p) || !is_refused_by_all);
	int action = enabled(FEATURE_SEARCH) && is_worthwhile ? seek_owner(ctx) : CONTINUE;

	if (action != CONTINUE)
		return action;

	/* A server that takes a stranger's packet resets its connection. That is right only once nobody has claimed it. */
	if (p->outcome == FORWARD_SEARCH_NOT_FOUND || (p->outcome == FORWARD_HASH && is_refused_by_all))
		return CONTINUE;
	return is_tcp(p) && p->outcome != FORWARD_SEARCH_FOUND ? drop(p, DROP_NO_OWNER) : make_offer(p);
}
