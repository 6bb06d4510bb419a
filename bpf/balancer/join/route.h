/*
 * The first choice of a server under `join`: by the CID, or else by an exception, or else by the hash.
 * Writes p->server, outcome, opens and tunnel.kind.
 */
#pragma once

#include "balancer/join/exceptions.h"
#include "balancer/join/openings.h"
#include "balancer/quic/handshake.h"
#include "balancer/quic/sid.h"
#include "balancer/tcp/route.h"

/* Whether a packet for this slot would be answered. A server that only fails its health checks still has connections. */
INLINE bool is_reachable(const struct packet *p, __u32 slot)
{
	const struct server *server = configured(p, &servers, slot);
	const struct server_state *state = lookup(&server_states, slot);

	return slot && slot_in_service(p, server) && has_next_hop(server) && state && !state->silence;
}

INLINE __u32 excepted_server(const struct packet *p, __u32 hash, __u32 cid_start)
{
	__u32 slot = recall_exception(exception_key(hash, cid_start));

	return unlikely(slot) && is_reachable(p, slot) ? slot : 0;
}

INLINE __u32 cid_start_of(const struct packet *p)
{
	return is_tcp(p) || !p->cid_length ? 0 : p->cid[0];
}

/* The place-th server that the hash would choose if all took new connections, or 0. See src/compile/rendezvous.ts. */
INLINE __u32 ranked_server(const struct packet *p, const struct service *service, __u64 place)
{
	const struct maglev_row *row = configured(p, &rankings, service->join.rankings_first + scale(maglev_hash(p), service->maglev_size));

	barrier_value(place);
	return row ? row->servers[place % RANKED_SERVERS] : 0;
}

/* Where a packet goes that opens no connection, and has nothing else to go by. Even a drained pool has connections. */
GLOBAL int usual_server(void)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!service)
		return 0;

	__u32 slot = hash_to_server(p, service);

	REPEAT(place, RANKED_SERVERS) {
		if (is_reachable(p, slot))
			break;
		slot = ranked_server(p, service, place);
	}
	return is_reachable(p, slot) ? slot : hash_to_server(p, service) ?: ranked_server(p, service, 0);
}

GLOBAL int choose_joined_server(void)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_JOIN) || !service)
		return 0;
	p->socket = (struct recalled_socket){ .first_flow = NO_ENTRY, .may_have_handshake = service->join.tracks_handshakes };
	p->flow = p->handshake = NO_ENTRY;
	p->opens = p->shows_server_cid = false;
	p->outcome = FORWARD_FLOW;
	p->tunnel = (struct join_header){ .kind = JOIN_OPEN };

	if (is_tcp(p) && is_syn(&p->in)) {
		p->opens = true;
		return p->server = new_tcp_server(p, service);
	}

	__u32 named = is_tcp(p) ? 0 : route_by_sid(p, service);

	p->server = p->long_header ? (__u32)route_long_header(named) : named;
	if (p->server && p->server == named)
		p->outcome = FORWARD_CID;
	if (p->long_header && p->may_open) {
		if (!service->join.tracks_handshakes && (p->outcome == FORWARD_HASH || p->outcome == FORWARD_CID))
			keep_with_first_initial(p, p->handshake_hash);
		return 0;
	}
	p->tunnel.kind = p->outcome == FORWARD_CID ? JOIN_TAKE : JOIN_DELIVER;
	if (!p->server && !(p->server = excepted_server(p, maglev_hash(p), cid_start_of(p)))) {
		p->server = usual_server();
		p->outcome = FORWARD_HASH;
	}
	return 0;
}

/* A name chooses another server than the hash, so its handshake is recorded, and its connection is an exception. */
GLOBAL int track_joined_handshake(void)
{
	const struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!server || !server->id)
		return 0;
	if (p->handshake != NO_ENTRY && p->shows_server_cid && p->outcome != FORWARD_CID && p->server != (__u32)usual_server())
		note_exception(exception_key(maglev_hash(p), cid_start_of(p)), p->server);
	return track_handshake(server->id);
}
