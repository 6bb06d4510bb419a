/*
 * The tables of flows, one for QUIC and one for TCP. A flow is a client's address and port, a listen address and
 * port, and a server. Reads p->in and p->flow_hash.
 */
#pragma once

#include "balancer/flow/reclaimed.h"
#include "balancer/flow/servers.h"
#include "balancer/nat/ports.h"
#include "balancer/parse/listener.h"

INLINE void identify_flow(struct packet *p)
{
	p->flow_hash = tuple_hash(&p->in.tuple, p->in.ipv6);
}

INLINE bool has_tuple(const struct packet *p, const struct flow *flow)
{
	const struct tuple *tuple = &p->in.tuple;
	const struct address *listen = configured(p, &listen_slots, flow->listen_address);

	return listen && same_address(&flow->client, &tuple->source) && same_address(listen, &tuple->destination) &&
	       *(__u32 *)&flow->client_port == *(__u32 *)&tuple->source_port;
}

INLINE void set_tuple(const struct packet *p, struct flow *flow)
{
	const struct tuple *tuple = &p->in.tuple;

	flow->client = tuple->source;
	flow->client_port = tuple->source_port;
	flow->listen_port = tuple->destination_port;
	flow->listen_address = find_listener(p, &tuple->destination, tuple->destination_port) >> 16;
}

/* State version 1 kept only the hash of a flow's 4-tuple. That stands in `client` until the flow's next packet. */
INLINE bool is_anonymous(const struct flow *flow)
{
	return !flow->listen_address;
}

/* See find_flow(). */
INLINE bool is_packets_flow(const struct packet *p, const struct flow *flow, __u32 secondary_server)
{
	if (!flow || !(is_anonymous(flow) ? flow->client.word[0] == p->flow_hash : has_tuple(p, flow)))
		return false;
	if (is_tcp(p) || !(flow->quic.flags & QUIC_SECONDARY))
		return !secondary_server;
	return secondary_server && slot_of_id(p, flow->server) == secondary_server;
}

GLOBAL __u32 find_flow_in(__u32 set, __u64 hash, __u32 secondary_server, __u32 except)
{
	const struct tags *tags = lookup(&flow_tags, set);
	const struct packet *p = tags && has_tag(tags, hash) ? current_packet() : NULL;

	if (!p)
		return NO_ENTRY;
	REPEAT(way, WAYS) {
		__u32 id = set * WAYS + way;

		if (tags->ways[way % WAYS] == (__u16)hash && id != except && is_packets_flow(p, flow_at(id), secondary_server))
			return id;
	}
	return NO_ENTRY;
}

/*
 * Returns a flow of the packet's 4-tuple other than `except`, or NO_ENTRY. It may have lapsed.
 * `secondary_server` is a slot for a secondary flow of QUIC, and otherwise 0.
 */
INLINE __u32 find_flow(const enum table table, __u64 hash, __u32 secondary_server, __u32 except)
{
	__u32 id = find_flow_in(first_set(&settings.tables[table], hash), hash, secondary_server, except);

	return id != NO_ENTRY ? id : find_flow_in(second_set(&settings.tables[table], hash), hash, secondary_server, except);
}

/* A new QUIC flow is sure to search its first set, so start loading that memory now. */
INLINE void prefetch_first_set(__u64 hash)
{
	const struct flow *flow = flow_at(home_of(&settings.tables[TABLE_FLOWS], hash));

	if (flow)
		READ_ONCE(flow->server);
}

INLINE int delete_flow(__u32 id)
{
	struct flow *flow = flow_at(id);

	if (flow) {
		release_port(id);
		replace_lease(TABLE_FLOWS, id, lease_word(&flow->lease), 0, 0);
	}
	return 0;
}

/* Returns a new flow of the packet's 4-tuple, or NO_ENTRY. Its lease is untouchable until its life cycle begins. */
GLOBAL __u32 create_flow(__u64 hash, __u32 server_id)
{
	const struct packet *p = current_packet();

	if (!p)
		return NO_ENTRY;

	__u32 id = claim_entry(flow_table(p), hash);

	/* Another CPU may have taken the same entry. */
	if (id == NO_ENTRY)
		id = claim_entry(flow_table(p), hash);

	struct flow *flow = flow_at(id);

	if (!flow) {
		count_event(p, EVENT_FLOW_TABLE_FULL);
		return NO_ENTRY;
	}
	count_reclaimed(id, p->evicted);
	release_port(id);
	set_tuple(p, flow);
	flow->last_hop = p->last_hop;
	flow->server = server_id;
	flow->nat_source = flow->nat_port = 0;
	flow->quic = (struct quic_flow){};
	if (server_id)
		count_event(p, EVENT_FLOWS_CREATED);
	return id;
}

/* For a client's packet on a flow that exists. Cores share the flow, so only what has changed is written. */
INLINE void update_flow(const struct packet *p, struct flow *flow, const struct server *server)
{
	if (unlikely(is_anonymous(flow)))
		set_tuple(p, flow);
	if (flow->server != server->id)
		flow->server = server->id;
	if (hop_word(&flow->last_hop) != hop_word(&p->last_hop))
		flow->last_hop = p->last_hop;
}
