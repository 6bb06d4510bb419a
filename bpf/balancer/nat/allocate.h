/* Finds a NAT port for p->flow. Uses p->offer and p->search, and leaves the flow's tuple towards its server in p->out. */
#pragma once

#include "balancer/nat/ports.h"
#include "balancer/parse/listener.h"
#include "balancer/tcp/time_wait.h"

/* In blocks of ports: how far to look for a vacant one, and how far for any that can be taken. */
#define BLOCKS_FOR_VACANT 4
#define BLOCKS_FOR_ANY 16

/* Unless ports are short, one of the first few in a block is vacant. */
#define PORTS_BEFORE_PREFETCH 2

/* Of the ports in the first blocks. Fewer are left only after all were busy at once. */
#define LEAST_RESERVE 12

/* Servers and firewalls drop what comes from the ports of well-known reflectors. */
INLINE bool is_reflector_port(__u16 port)
{
	return port == 1900 || port == 3702 || port == 5353 || port == 5355 || port == 11211 || port == 20800 ||
	       port == 27015;
}

/* Whether a reply to the tuple of p->out would belong to a service, or to a socket of the host. */
GLOBAL int is_port_taken(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	struct bpf_sock *socket;

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !p)
		return true;

	const struct tuple *out = &p->out.tuple;
	struct bpf_sock_tuple *reply = &p->socket_query;

	if (is_reflector_port(bpf_ntohs(out->source_port)) || find_listener(p, &out->source, out->source_port))
		return true;

	bool ipv6 = !is_ipv4(&out->destination);

	if (ipv6) {
		__builtin_memcpy(reply->ipv6.saddr, &out->destination, sizeof(struct address));
		__builtin_memcpy(reply->ipv6.daddr, &out->source, sizeof(struct address));
		reply->ipv6.sport = out->destination_port;
		reply->ipv6.dport = out->source_port;
	} else {
		reply->ipv4.saddr = to_ipv4(&out->destination);
		reply->ipv4.daddr = to_ipv4(&out->source);
		reply->ipv4.sport = out->destination_port;
		reply->ipv4.dport = out->source_port;
	}
	if (is_tcp(p))
		socket = bpf_sk_lookup_tcp(ctx, reply, ipv6 ? sizeof(reply->ipv6) : sizeof(reply->ipv4), BPF_F_CURRENT_NETNS, 0);
	else
		socket = bpf_sk_lookup_udp(ctx, reply, ipv6 ? sizeof(reply->ipv6) : sizeof(reply->ipv4), BPF_F_CURRENT_NETNS, 0);
	if (!socket)
		return false;
	bpf_sk_release(socket);
	return true;
}

/* A port can be taken as readily as the lease of the flow that holds it. */
GLOBAL __u64 claim_on_port(__u32 number)
{
	const struct port_record *record = port_record_at(number);
	const struct lease *lease = record && record->key ? lease_at(TABLE_FLOWS, record->flow) : NULL;

	if (!lease)
		return claim_word(RANK_VACANT, 0);

	__u32 id = record->flow;
	__u64 claim = claim_on(lease, now(), shape_of(table_of_flow(id))->lifetime);

	return table_of_flow(id) == TABLE_TCP_FLOWS ? claim_on_tcp_port(claim, id) : claim;
}

INLINE bool is_vacant(__u64 claim)
{
	return claim >> 48 == RANK_VACANT;
}

/* Returns the number of a record in the row that no live flow uses, or 0. */
INLINE __u32 vacant_record_in(__u32 index)
{
	__u32 number = find_in_row(index, 0);

	for (__u64 way = 0; !number && way < PORT_WAYS; way++)
		if (is_vacant(claim_on_port(1 + index * PORT_WAYS + way)))
			return 1 + index * PORT_WAYS + way;
	return number;
}

/* The same for a port that may overflow its row. */
GLOBAL __u32 vacant_record_for(__u64 space, __u32 port)
{
	REPEAT(overflow, PORT_ROWS_TRIED) {
		__u32 number = vacant_record_in(port_row_index(space, port, overflow));

		if (number)
			return number;
	}
	return 0;
}

INLINE void offer_port(struct packet *p, __u64 claim, __u32 number, __u64 space, __u32 port, __be32 source)
{
	const struct port_record *record = port_record_at(number);

	if (record)
		p->offer = (struct port_offer){ claim, space, *record, number, source, port };
}

INLINE __u32 port_in_pool(__u32 index)
{
	const volatile struct port_pool *pool = &settings.nat_ports;
	__u32 port = pool->first + index % pool->count;

	return port >= pool->gap_first ? port + pool->gap_length : port;
}

/* Makes p->offer the better of itself and this port. */
GLOBAL int consider_port(struct xdp_md *ctx, __u64 space, __u32 port, __be32 source)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_NAT) || !p)
		return 0;

	__u32 row = port_row_index(space, port, 0), held = find_in_row(row, port_key(space, port));
	__u32 number = held ?: vacant_record_in(row);
	__u64 claim = number ? claim_on_port(number) : 0;

	p->search.reserve += claim >> 48 > RANK_IDLE_PROVEN;
	if (p->search.wants_idle && claim >> 48 == RANK_IDLE_PROVEN)
		claim += claim_word(RANK_SPARE - RANK_IDLE_PROVEN, 0);
	if (claim <= p->offer.claim || claim >> 48 == RANK_NEVER)
		return 0;
	p->out.tuple.source_port = bpf_htons(port);
	if (is_vacant(claim) && ((!held && find_port(space, port)) || is_port_taken(ctx)))
		return 0;
	offer_port(p, claim, number, space, port, source);
	return 0;
}

/* A server on this host can answer only to the host's own address. */
INLINE __be32 choose_nat_source(const struct packet *p, const struct server *server, __u32 hash)
{
	const volatile struct source_pool *pool = &settings.nat_sources[server->ipv6 & 1];
	__u32 choice = scale(hash, pool->count + 1);
	const struct nat_source *source = choice ? configured(p, &nat_sources, pool->first + choice - 1) : NULL;

	return source && !same_address(&server->source, &server->address) ? source->last_bits : 0;
}

/*
 * Each of the first blocks lies in its own part of the pool. If they overlapped, as they often would
 * in a small one, a few newcomers could count for a full reserve and take each other's ports.
 */
INLINE __u32 start_of_block(const struct packet *p, __u32 block, __u32 hash)
{
	__u32 count = settings.nat_ports.count, part = count / BLOCKS_FOR_VACANT;
	__u32 leeway = part > PORT_BLOCK ? part - PORT_BLOCK + 1 : 0;

	return scale(p->flow_tag >> 32, count) + block * count / BLOCKS_FOR_VACANT + scale(hash, leeway);
}

GLOBAL int consider_block(struct xdp_md *ctx, __u32 block)
{
	struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!enabled(FEATURE_NAT) || !server)
		return 0;

	__u64 hash = make_tag(p->flow_tag + block);
	__be32 source = choose_nat_source(p, server, hash >> 32);

	address_to_server(p, server, source, 0);

	__u64 space = port_space_of(p);
	__u32 first = start_of_block(p, block, hash);

	REPEAT(i, PORT_BLOCK) {
		if (i == PORTS_BEFORE_PREFETCH)
			prefetch_holders(space, port_in_pool(first));
		consider_port(ctx, space, port_in_pool(first + i), source);
		if (is_vacant(p->offer.claim))
			break;
	}
	return 0;
}

GLOBAL int find_nat_port(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_NAT) || !p)
		return 0;
	p->search = (struct port_search){};
	REPEAT(block, BLOCKS_FOR_ANY) {
		consider_block(ctx, block);

		__u32 rank = p->offer.claim >> 48;

		if (rank == RANK_VACANT)
			break;
		if (block < BLOCKS_FOR_VACANT - 1)
			continue;
		if (rank >= RANK_SPARE || (!p->search.wants_idle && p->search.reserve >= LEAST_RESERVE))
			break;
		p->search.wants_idle = true;
	}
	return 0;
}

/*
 * `dnat` keeps the client's port. But if one socket reaches a server through two addresses of a
 * service, the server must see two ports, or its replies could not be told apart.
 */
GLOBAL int find_dnat_port(void)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_DNAT) || !p)
		return 0;

	__u64 space = port_space_of(p);

	REPEAT(attempt, PORT_BLOCK) {
		__u32 port = attempt ? 0x8000 | (make_tag(p->flow_tag + attempt) >> 49) : bpf_ntohs(p->in.tuple.source_port);
		__u32 number = find_port(space, port) ?: vacant_record_for(space, port);

		if (number && is_vacant(claim_on_port(number))) {
			offer_port(p, claim_word(RANK_VACANT, 0), number, space, port, 0);
			break;
		}
	}
	return 0;
}

/* Gives p->offer to p->flow. The flow that held the port keeps its server, and gets another port if it returns. */
GLOBAL int accept_offer(void)
{
	const struct packet *p = current_packet();
	struct flow *flow = p ? lookup(&flows, p->flow) : NULL;

	if (!flow || !p->offer.claim)
		return false;

	const struct port_offer *offer = &p->offer;
	struct flow *loser = offer->held.key ? lookup(&flows, offer->held.flow) : NULL;
	const struct lease *lease = loser ? lease_at(TABLE_FLOWS, offer->held.flow) : NULL;

	if (!replace_port_record(offer->record, record_word(&offer->held), port_key(offer->space, offer->port), p->flow))
		return false;
	if (loser && lease && loser->port_record == offer->record) {
		WRITE_ONCE(loser->port_record, 0);
		if (!is_vacant(offer->claim))
			count_event(p, EVENT_EVICTIONS);
		if (lease->grade >= GRADE_SPARE)
			count_reclaimed(flow_table(p), lease->server, idle_time(lease));
	}
	flow->nat_source = offer->source;
	flow->nat_port = bpf_htons(offer->port);

	/* A reply ignores a flow that does not name the record, so this goes in last. */
	barrier();
	WRITE_ONCE(flow->port_record, offer->record);
	return true;
}

/* Returns CONTINUE once p->flow has a port. */
GLOBAL int provide_port(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !p)
		return XDP_DROP;

	const struct server *server = configured(p, &servers, p->server);
	struct flow *flow = lookup(&flows, p->flow);

	if (!server || !flow)
		return drop(p, DROP_NAT_EXHAUSTED);
	address_to_server(p, server, flow->nat_source, flow->nat_port);
	if (likely(holds_port(p, flow, p->flow)))
		return CONTINUE;

	/* A lost packet is sent again, where a second port for the same flow could end its connection. */
	if (is_importing())
		return drop(p, DROP_RESIZING);
	release_port(flow, p->flow);

	/* Another CPU may take the port first. */
	for (__u64 attempt = 0; attempt < 3; attempt++) {
		p->offer.claim = 0;
		if (forwards_by(server, FEATURE_DNAT))
			find_dnat_port();
		else
			find_nat_port(ctx);
		if (!p->offer.claim)
			break;
		if (accept_offer()) {
			address_to_server(p, server, flow->nat_source, flow->nat_port);
			return CONTINUE;
		}
	}
	return drop(p, DROP_NAT_EXHAUSTED);
}

GLOBAL __u64 with_proven_port(__u64 found, __u32 table, __u64 space, __u32 port)
{
	const struct lease *lease = holder_of(space, port);

	return lease ? with_proven(found, lease, port % PORT_BLOCK, now(), shape_of(table)->lifetime) : found;
}

/* As protect_lease() does for a set, keeps a reserve for newcomers among the ports around a newly proven flow's. */
GLOBAL int keep_port_reserve(__u32 table, __u64 space, __u32 port)
{
	__u32 first = port / PORT_BLOCK * PORT_BLOCK;

	if (!enabled(FEATURE_NAT))
		return 0;
	prefetch_holders(space, first);
	for (__u64 round = 0; round < 2; round++) {
		union claim oldest = {};

		REPEAT(i, PORT_BLOCK)
			oldest.word = with_proven_port(oldest.word, table, space, first + i);
		if (oldest.count <= PROVEN_SHARE || oldest.idle <= active_time())
			break;
		make_spare(holder_of(space, first + oldest.way));
		if (oldest.count == PROVEN_SHARE + 1)
			break;
	}
	return 0;
}
