/*
 * The table of NAT ports, which leads from a server's reply back to its flow. Each pair of a server and one of our
 * addresses has all the ports to itself. Under `dnat` the client's address stands in for ours.
 *
 * A record is four octets, so that the table stays in the CPU's cache: its flow's id plus one, and a tag in the other
 * bits. The flow has the whole key. The functions here look for the port that p->out has, on its way to the server.
 */
#pragma once

#include "balancer/state/evict.h"

/* Neighbouring ports lie in neighbouring rows, so that a search of a block reads memory in order. */
#define NEIGHBOURING_PORTS 16

/* A port whose row is full goes in a later one. As in src/compile/tables.ts. */
#define PORT_ROWS_TRIED 8
#define PORT_ROW_STRIDE 17

INLINE __be16 server_port(const struct server *server, __be16 listen_port)
{
	return server->port ?: listen_port;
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

/* Whether the server sees this flow's packets with this tuple. */
INLINE bool is_seen_as(const struct flow *flow, const struct server *server, const struct tuple *tuple)
{
	const struct address ours = nat_address(server, &flow->client, flow->nat_source);

	return flow->nat_port == tuple->source_port && server_port(server, flow->listen_port) == tuple->destination_port &&
	       same_address(&server->address, &tuple->destination) && same_address(&ours, &tuple->source);
}

/* Stands for all of a tuple towards a server but its source port. */
INLINE __u64 port_space(const struct tuple *tuple, bool ipv6, bool tcp)
{
	const struct tuple rest = { tuple->source, tuple->destination, tcp, tuple->destination_port };

	return tuple_hash(&rest, ipv6);
}

INLINE __u64 port_space_of(const struct packet *p)
{
	return port_space(&p->out.tuple, !is_ipv4(&p->out.tuple.destination), is_tcp(p));
}

struct port_place {
	__u32 row;
	__u32 tag;
};

INLINE struct port_place place_of(__u64 space, __be16 port)
{
	__u32 number = bpf_ntohs(port), offset = number % NEIGHBOURING_PORTS, mask = settings.flow_id_mask;
	__u64 hash = mix(space + number / NEIGHBOURING_PORTS);

	return (struct port_place){ scale(hash >> 32, settings.port_rows) + offset, ((__u32)hash + offset * (mask + 1)) & ~mask };
}

INLINE bool has_port_tag(__u32 record, __u32 tag)
{
	return (record ^ tag) - 1 < settings.flow_id_mask;
}

/* NO_ENTRY for an empty record. */
INLINE __u32 holder_of(__u32 record)
{
	return (record & settings.flow_id_mask) - 1;
}

/* Records are numbered from 1. Returns NULL for 0. */
INLINE __u32 *port_record_at(__u32 number)
{
	__u64 index = (__u32)(number - 1);
	struct port_row *row = lookup(&nat_ports, index / PORT_ROW_WAYS);

	barrier_value(index);
	return row ? &row->records[index % PORT_ROW_WAYS] : NULL;
}

/* A row has no tag twice. Returns the record that has this one, or 0. */
INLINE __u32 record_with_tag(__u32 index, __u32 tag)
{
	const struct port_row *row = lookup(&nat_ports, index);

#pragma unroll
	for (int way = 0; row && way < PORT_ROW_WAYS; way++) {
		__u32 record = READ_ONCE(row->records[way]);

		if (has_port_tag(record, tag))
			return record;
	}
	return 0;
}

/* Returns the flow that holds the port, which may have lapsed, or NO_ENTRY. */
GLOBAL __u32 find_holder(__u64 space)
{
	const struct packet *p = current_packet();

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !p)
		return NO_ENTRY;

	struct port_place place = place_of(space, p->out.tuple.source_port);

	REPEAT(attempt, PORT_ROWS_TRIED) {
		__u32 id = holder_of(record_with_tag(place.row + attempt * PORT_ROW_STRIDE, place.tag));
		const struct flow *flow = flow_at(id);

		if (!flow || !flow->port_record)
			continue;

		/*
		 * If the server is not found, a reload may have given it a new id (struct heir). So its flows keep
		 * their ports.
		 */
		const struct server *server = server_with_id(p, flow->server);

		if (server ? is_seen_as(flow, server, &p->out.tuple) : flow->nat_port == p->out.tuple.source_port)
			return id;
	}
	return NO_ENTRY;
}

/*
 * Replaces a record, and takes the port from the flow that it named. It fails if the record is no longer as `seen`,
 * or if its row has the new tag already.
 */
GLOBAL int replace_port_record(__u32 number, __u32 seen, __u32 replacement)
{
	__u32 index = (number - 1) / PORT_ROW_WAYS, tag = replacement & ~settings.flow_id_mask;
	const struct port_row *row = lookup(&nat_ports, index);
	__u32 *record = port_record_at(number);
	struct flow *loser = flow_at(holder_of(seen));
	struct lease_lock *guard = lock_for(index);

	if (!row || !record || !guard)
		return false;

	bpf_spin_lock(&guard->lock);

	bool is_free = *record == seen;

#pragma unroll
	for (int way = 0; way < PORT_ROW_WAYS; way++)
		is_free &= !replacement || has_port_tag(seen, tag) || !has_port_tag(row->records[way], tag);
	if (is_free) {
		if (loser && loser->port_record == number)
			WRITE_ONCE(loser->port_record, 0);
		WRITE_ONCE(*record, replacement);
	}
	bpf_spin_unlock(&guard->lock);
	return is_free;
}

GLOBAL int release_port(__u32 id)
{
	struct flow *flow = settings.port_rows ? flow_at(id) : NULL;
	const __u32 *record = flow ? port_record_at(flow->port_record) : NULL;

	if (!record)
		return 0;

	__u32 seen = READ_ONCE(*record);

	if (holder_of(seen) == id)
		replace_port_record(flow->port_record, seen, 0);
	WRITE_ONCE(flow->port_record, 0);
	return 0;
}
