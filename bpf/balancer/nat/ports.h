/*
 * The table of NAT ports, which leads from a server's reply back to its flow. Each pair of a server
 * and one of our addresses is a space of ports of its own. Spaces share the table's rows, but never
 * take each other's records. Under `dnat` the client's address stands in for ours.
 */
#pragma once

#include "balancer/state/claim.h"

/* Neighbouring ports lie in neighbouring rows, so that a search for a free one reads memory in order. */
#define PORT_BLOCK 16

/* A port that cannot be chosen freely may find its row full, and goes in one of the next. */
#define PORT_ROWS_TRIED 8

INLINE __be16 server_port(const struct server *server, __be16 service_port)
{
	return server->port ?: service_port;
}

INLINE __u64 port_space(const struct address *ours, const struct address *server, __be16 port, bool tcp)
{
	return make_tag(keyed(ours->word[0], 0) + keyed(ours->word[1], 1) + keyed(server->word[0], 2) +
			keyed(server->word[1], 3) + keyed(tcp << 16 | port, 4));
}

INLINE __u32 port_key(__u64 space, __u32 port)
{
	return ((space >> 32) + 2 * port) | 1;
}

INLINE __u32 port_row_index(__u64 space, __u32 port, __u32 overflow)
{
	return (mix(space + port / PORT_BLOCK) + port % PORT_BLOCK + overflow) & settings.port_row_mask;
}

/* Records are numbered from 1. Returns NULL for 0. */
INLINE struct port_record *port_record_at(__u32 number)
{
	__u64 index = (__u32)(number - 1);
	struct port_row *row = lookup(&nat_ports, index / PORT_WAYS);

	barrier_value(index);
	return row ? &row->ways[index % PORT_WAYS] : NULL;
}

INLINE __u32 find_in_row(__u32 index, __u32 key)
{
	const struct port_row *row = lookup(&nat_ports, index);

#pragma unroll
	for (int way = 0; row && way < PORT_WAYS; way++)
		if (row->ways[way].key == key)
			return 1 + index * PORT_WAYS + way;
	return 0;
}

/* Returns the number of the port's record, or 0. */
GLOBAL __u32 find_port(__u64 space, __u32 port)
{
	REPEAT(overflow, PORT_ROWS_TRIED) {
		__u32 number = find_in_row(port_row_index(space, port, overflow), port_key(space, port));

		if (number)
			return number;
	}
	return 0;
}

/* Returns the lease of the flow that holds a port, or NULL. */
INLINE struct lease *holder_of(__u64 space, __u32 port)
{
	const struct port_record *record = port_record_at(find_in_row(port_row_index(space, port, 0), port_key(space, port)));

	return record ? lease_at(TABLE_FLOWS, record->flow) : NULL;
}

/* The holders of neighbouring ports lie far apart. A loop this short has several of them on their way at once. */
GLOBAL int prefetch_holders(__u64 space, __u32 first_port)
{
	REPEAT(i, PORT_BLOCK) {
		const struct lease *lease = holder_of(space, first_port + i);

		if (lease)
			READ_ONCE(lease->used);
	}
	return 0;
}

INLINE __u64 record_word(const struct port_record *record)
{
	return READ_ONCE(*(__u64 *)record);
}

/* Replaces a record if it is still as `seen`, and if no other in its row has taken the same port meanwhile. */
GLOBAL int replace_port_record(__u32 number, __u64 seen, __u32 key, __u32 flow)
{
	__u32 index = (number - 1) / PORT_WAYS;
	const struct port_row *row = lookup(&nat_ports, index);
	struct port_record *record = port_record_at(number);
	struct lease_lock *guard = lock_for(index);

	if (!row || !record || !guard)
		return false;

	bpf_spin_lock(&guard->lock);

	bool is_unchanged = record_word(record) == seen;

#pragma unroll
	for (int way = 0; way < PORT_WAYS; way++)
		is_unchanged &= !key || key == (__u32)seen || row->ways[way].key != key;
	if (is_unchanged)
		WRITE_ONCE(*(__u64 *)record, (__u64)flow << 32 | key);
	bpf_spin_unlock(&guard->lock);
	return is_unchanged;
}

INLINE void release_port(struct flow *flow, __u32 id)
{
	__u32 number = flow->port_record;
	const struct port_record *record = number ? port_record_at(number) : NULL;
	__u64 seen = record ? record_word(record) : 0;

	WRITE_ONCE(flow->port_record, 0);
	if (seen && seen >> 32 == id)
		replace_port_record(number, seen, 0, 0);
}

/* The address by which the server knows the client. `last_bits` is a flow's nat_source. */
INLINE struct address nat_address(const struct server *server, const struct address *client, __be32 last_bits)
{
	if (forwards_by(server, FEATURE_DNAT))
		return *client;
	if (!last_bits)
		return server->source;

	const volatile struct address *network = &settings.nat_sources[server->ipv6 & 1].network;

	return (struct address){ { network->word[0], network->word[1] | (__u64)last_bits << 32 } };
}

/* Sets the tuple of p->out to what the server sees of the client's packet p->in. */
INLINE void address_to_server(struct packet *p, const struct server *server, __be32 last_bits, __be16 port)
{
	struct tuple *out = &p->out.tuple;

	out->source = nat_address(server, &p->in.tuple.source, last_bits);
	out->source_port = port;
	out->destination = server->address;
	out->destination_port = server_port(server, p->in.tuple.destination_port);
}

/* That of the tuple of p->out. */
INLINE __u64 port_space_of(const struct packet *p)
{
	return port_space(&p->out.tuple.source, &p->out.tuple.destination, p->out.tuple.destination_port, is_tcp(p));
}

/* Whether replies to the tuple of p->out would find this flow. A new address of the host ends that. */
INLINE bool holds_port(const struct packet *p, const struct flow *flow, __u32 id)
{
	const struct port_record *record = port_record_at(flow->port_record);

	return record && record->flow == id &&
	       record->key == port_key(port_space_of(p), bpf_ntohs(flow->nat_port));
}
