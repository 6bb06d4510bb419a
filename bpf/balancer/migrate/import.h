/*
 * Files the flows and CIDs of an earlier generation in tables of another size or version. User space
 * lays out a batch of records, and runs this once for each. It is safe while packets use the tables.
 */
#pragma once

#include "balancer/quic/sockets.h"
#include "balancer/tcp/route.h"

ARRAY(import_records, struct import_record, IMPORT_BATCH);

INLINE const struct import_record *current_import(void)
{
	const struct import_progress *progress = lookup(&import_progress, 0);

	return progress && progress->next < progress->count ? lookup(&import_records, progress->next) : NULL;
}

/* Gives p->flow the very port that it had. Whoever holds it here is older than this record. */
GLOBAL int import_port(void)
{
	struct packet *p = current_packet();
	const struct import_record *record = current_import();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!record || !server || !translates(server) || !record->flow.port_record) {
		release_port(p ? p->flow : NO_ENTRY);
		return true;
	}
	address_to_server(p, server, record->flow.nat_source, record->flow.nat_port);

	__u64 space = port_space_of(p);
	__u32 holder = find_holder(space);

	if (holder == p->flow)
		return true;
	release_port(p->flow);
	return offer_port(space, holder, (__u64)VICTIM_VACANT << CLAIM_VICTIM_SHIFT, record->flow.nat_source) && accept_offer();
}

/* Describes a packet of the flow in p. Returns false if its listen address or its server has gone. */
INLINE bool pose_as_packet(struct packet *p, const struct import_record *record)
{
	const struct flow *from = &record->flow;
	const struct address *listen = configured(p, &listen_slots, from->listen_address);

	if (!listen)
		return false;
	p->in.tuple = (struct tuple){ from->client, *listen, from->client_port, from->listen_port };
	p->in.ipv6 = !is_ipv4(listen);
	p->in.tcp = record->kind == IMPORT_TCP_FLOW;
	p->last_hop = from->last_hop;
	p->flow_hash = is_anonymous(from) ? from->client.word[0] : tuple_hash(&p->in.tuple, p->in.ipv6);
	if (is_anonymous(from))
		return true;
	p->service = find_listener(p, listen, from->listen_port) & (LISTENER_LOOPBACK - 1);
	p->server = slot_of_id(p, from->server);

	/* An entry without a server holds what is known of its socket. */
	return p->service && (p->server || !from->server) && (enabled(FEATURE_TCP) || !p->in.tcp);
}

INLINE void copy_flow(struct flow *flow, const struct flow *from)
{
	flow->client = from->client;
	flow->last_hop = from->last_hop;
	flow->server = from->server;
	flow->quic = from->quic;
	set_lease(&flow->lease, lease_word(&from->lease));
}

/* Returns the id of the entry for a flow, where `known` is that of an earlier copy, or NO_ENTRY. */
INLINE __u32 entry_for(__u32 known, __u64 hash)
{
	return known != NO_ENTRY ? known : create_flow(hash, 0);
}

GLOBAL int import_quic_flow(void)
{
	struct packet *p = current_packet();
	const struct import_record *record = current_import();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!record || !server)
		return false;

	const struct flow *from = &record->flow;
	__u32 known = find_flow(TABLE_FLOWS, p->flow_hash, 0, NO_ENTRY);
	struct flow *first = flow_at(known);
	bool is_secondary = from->quic.flags & QUIC_SECONDARY;

	/* State version 1 did not say which of a socket's ports belongs to its first flow. */
	if (record->kind == IMPORT_TRANSLATION && first && first->server != from->server) {
		first->quic.default_server = first->server;
		is_secondary = true;
	}
	if (is_secondary)
		known = find_secondary(p->server);
	p->flow = entry_for(known, is_secondary ? secondary_hash(p, server) : p->flow_hash);

	struct flow *flow = flow_at(p->flow);

	if (!flow)
		return false;

	/* It may have got further in these tables, after the swap. */
	bool is_ahead = known != NO_ENTRY && flow->server == from->server &&
			(is_anonymous(from) ? !is_anonymous(flow) : flow->lease.state == QUIC_ESTABLISHED && flow->nat_port == from->nat_port &&
								       from->lease.state != QUIC_ESTABLISHED);

	if (is_ahead)
		return true;

	__u8 cid_length = from->quic.cid_length ?: flow->quic.cid_length;

	if (!is_anonymous(from))
		set_tuple(p, flow);
	copy_flow(flow, from);
	flow->quic.cid_length = cid_length;
	flow->quic.flags |= is_secondary ? QUIC_SECONDARY : 0;
	return import_port();
}

GLOBAL int import_tcp_flow(void)
{
	struct packet *p = current_packet();
	const struct import_record *record = current_import();

	if (!enabled(FEATURE_TCP) || !p || !record)
		return false;
	recall_connections();

	const struct flow *from = &record->flow, *opening = flow_at(p->connections.opening), *current = flow_at(p->connections.current);
	__u32 known = p->connections.opening;

	if (!is_opening(from)) {
		/* Of two connections of a 4-tuple, the later has replaced the earlier. */
		if (current && current->server != from->server && idle_time(&current->lease) < idle_time(&from->lease))
			return true;
		if (opening && opening->server == from->server && opening->nat_port == from->nat_port)
			delete_flow(p->connections.current);
		else
			known = p->connections.current;
	}
	p->flow = entry_for(known, p->flow_hash);

	struct flow *flow = flow_at(p->flow);

	if (!flow)
		return false;

	struct spliced_flow *spliced = enabled(FEATURE_SPLICE) && from->tcp.splice ? spliced_flow_at(p->flow) : NULL;

	if (spliced)
		*spliced = record->spliced;
	copy_flow(flow, from);
	flow->lease.timeout = rule_for(from->lease.state)->timeout;
	return import_port();
}

INLINE bool import_learned_cid(const struct record *from)
{
	if (!enabled(FEATURE_LEARN))
		return true;

	struct record *record = provide_record(TABLE_LEARNED_CIDS, from->key);

	if (record) {
		record->learned_cid = from->learned_cid;
		set_lease(&record->lease, lease_word(&from->lease));
	}
	return record;
}

INLINE bool import(struct packet *p, const struct import_record *record)
{
	if (record->kind == IMPORT_LEARNED_CID)
		return import_learned_cid(&record->learned_cid);
	if (!pose_as_packet(p, record))
		return true;
	return record->kind == IMPORT_TCP_FLOW ? import_tcp_flow() : import_quic_flow();
}

SEC("xdp")
int quiclb_import(void)
{
	struct packet *p = current_packet();
	struct import_progress *progress = lookup(&import_progress, 0);
	const struct import_record *record = current_import();

	if (!p || !progress || !record)
		return XDP_ABORTED;
	p->generation = live_generation();
	p->service = p->server = 0;
	if (!import(p, record))
		progress->refused++;
	progress->next++;
	return XDP_PASS;
}
