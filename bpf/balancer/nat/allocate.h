/*
 * Finds a NAT port for p->flow. Each server has a clock hand, which gives each new flow the next block of 16 ports.
 * So all blocks age alike, and the longest idle port of a block is one of the longest idle of all.
 * Uses p->search and p->offer, and leaves the flow's tuple towards its server in p->out.
 */
#pragma once

#include "balancer/flow/reclaimed.h"
#include "balancer/nat/host_ports.h"
#include "balancer/nat/ports.h"
#include "balancer/tcp/time_wait.h"

#define MOST_BLOCKS_TRIED 8
#define ALL_WAYS 0xffff

/* Prime, so that the hand reaches every block. Its steps are long, to get past a range of ports that is taken. */
#define HAND_STEP 2654435761ULL

/* Offers a record for a port that nobody holds: an empty one, or that of a flow that has ended. */
GLOBAL int offer_vacant_record(__u32 index, __u32 tag)
{
	struct packet *p = current_packet();
	const struct port_row *row = lookup(&nat_ports, index);

	if (!p || !row || record_with_tag(index, tag))
		return false;
	REPEAT(i, 2 * PORT_ROW_WAYS) {
		__u32 record = row->records[i % PORT_ROW_WAYS], number = 1 + index * PORT_ROW_WAYS + i % PORT_ROW_WAYS;
		const struct flow *flow = i >= PORT_ROW_WAYS ? flow_at(holder_of(record)) : NULL;

		/* Empty records come first, since they are found without reading a flow. */
		if (!record || (flow && (flow->port_record != number || is_vacant(table_of_flow(holder_of(record)), &flow->lease)))) {
			p->offer.record = number;
			p->offer.seen = record;
			return true;
		}
	}
	return false;
}

/* Makes the port of p->out the offer, and returns false if the table has no room for it. `holder` may be NO_ENTRY. */
GLOBAL int offer_port(__u64 space, __u32 holder, __u64 claim, __be32 source)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !p)
		return false;

	struct port_place place = place_of(space, p->out.tuple.source_port);
	const struct flow *flow = flow_at(holder);
	bool has_record = flow;

	if (flow) {
		p->offer.record = flow->port_record;
		p->offer.seen = place.tag | (holder + 1);
	}
	REPEAT(attempt, PORT_ROWS_TRIED) {
		if (has_record)
			break;
		has_record = offer_vacant_record(place.row + attempt * PORT_ROW_STRIDE, place.tag);
	}
	if (!has_record)
		return false;
	p->offer.claim = claim;
	p->offer.tag = place.tag;
	p->offer.source = source;
	p->offer.port = p->out.tuple.source_port;
	return true;
}

/* Gives p->offer to p->flow. The flow that held the port keeps its server, and gets another port if it returns. */
GLOBAL int accept_offer(void)
{
	const struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!flow || !p->offer.claim)
		return false;

	const struct port_offer *offer = &p->offer;
	const struct flow *loser = flow_at(holder_of(offer->seen));

	if (loser && offer->claim >> CLAIM_VICTIM_SHIFT != VICTIM_VACANT) {
		count_event(p, EVENT_EVICTIONS);
		count_reclaimed(holder_of(offer->seen), lease_word(&loser->lease));
	}
	if (!replace_port_record(offer->record, offer->seen, offer->tag | (p->flow + 1)))
		return false;
	flow->nat_source = offer->source;
	flow->nat_port = offer->port;

	/* A reply ignores a flow without a record, so this goes in last. */
	barrier();
	WRITE_ONCE(flow->port_record, offer->record);
	return true;
}

INLINE __be16 port_in_block(const struct packet *p, __u64 way)
{
	const struct port_block *block = configured(p, &port_blocks, p->search.block);

	barrier_value(way);
	return block ? block->ports[way % WAYS] : 0;
}

INLINE __u32 holder_in_block(const struct packet *p, __u64 way)
{
	barrier_value(way);
	return p->holders[way % WAYS];
}

/* The holders of neighbouring ports lie far apart. A loop this short lets the CPU load them all at once. */
GLOBAL int prefetch_holders(__u64 space)
{
	const struct packet *p = current_packet();

	REPEAT(way, WAYS) {
		if (!p || !(p->search.ways >> way & 1))
			continue;

		struct port_place place = place_of(space, port_in_block(p, way));
		const struct flow *flow = flow_at(holder_of(record_with_tag(place.row, place.tag)));

		if (flow)
			READ_ONCE(flow->lease.used);
	}
	return 0;
}

/*
 * Copies the leases of the flows that hold the block's ports, as a port is evicted by the same rule as its flow.
 * Stops at a port that nobody holds, as none is better.
 */
GLOBAL int gather_block(__u64 space)
{
	struct packet *p = current_packet();
	__u64 untouchable = untouchable_lease();

	if (!enabled(FEATURE_NAT) || !p)
		return 0;
#pragma unroll
	for (int way = 0; way < WAYS; way++)
		p->candidates[way] = untouchable;
	REPEAT(way, WAYS) {
		if (!(p->search.ways >> way & 1) || !(p->out.tuple.source_port = port_in_block(p, way)))
			continue;

		__u32 id = find_holder(space);
		const struct flow *holder = flow_at(id);
		__u64 at = way;

		barrier_value(at);
		p->holders[at % WAYS] = id;
		p->candidates[at % WAYS] = !holder ? 0 : is_tcp(p) ? lease_against_syn(p, holder) : lease_word(&holder->lease);
		if (!holder)
			break;
	}
	return 0;
}

/* A server on this host can answer only to the host's own address. */
INLINE __be32 nat_source_number(const struct packet *p, const struct server *server, __u32 number)
{
	const volatile struct source_pool *pool = &settings.nat_sources[server->ipv6 & 1];
	const struct nat_source *source = number ? configured(p, &nat_sources, pool->first + number - 1) : NULL;

	return source && !same_address(&server->source, &server->address) ? source->last_bits : 0;
}

INLINE const struct port_pool *pool_of(const struct packet *p)
{
	const struct port_pool *pools = bank_of(p->generation)->port_pools;

	return is_tcp(p) ? &pools[1] : &pools[0];
}

INLINE struct port_hand *hand_of(const struct packet *p)
{
	struct port_hands *hands = lookup(&port_hands, p->server);

	return !hands ? NULL : is_tcp(p) ? &hands->tcp : &hands->quic;
}

/* Moves the server's hand on, to the next block of the next of our addresses. Sets p->search and the addresses of p->out. */
GLOBAL int move_hand(void)
{
	struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;
	struct port_hand *hand = p ? hand_of(p) : NULL;

	if (!enabled(FEATURE_NAT) || !server || !hand)
		return 0;

	const struct port_pool *pool = pool_of(p);
	__u32 position = hand->blocks++, sources = 1 + settings.nat_sources[server->ipv6 & 1].count, step = position / sources;

	/*
	 * In a flood, looking at a few ports of the block is enough. The choice rotates, so that the oldest is among
	 * them.
	 */
	__u32 few = ((1 << (pool->reserve + 3)) - 1) << step / pool->count % WAYS;
	bool is_partial = now() - hand->flooded_at < seconds(1);

	p->search = (struct port_search){
		.block = pool->first + (step * HAND_STEP + (settings.hash_key[8] >> 32)) % pool->count,
		.source = nat_source_number(p, server, position % sources),
		.ways = is_partial ? few | few >> WAYS : ALL_WAYS,
		.is_partial = is_partial,
	};
	address_to_server(p, server, p->search.source, 0);
	return 0;
}

enum finding { BLOCK_DONE, BLOCK_FLOODED, BLOCK_AGAIN };

/* Replaces p->offer by the best port in p->search, if that port is better and can be taken. */
GLOBAL int consider_ports(struct xdp_md *ctx, __u64 space)
{
	struct packet *p = current_packet();
	struct port_hand *hand = p ? hand_of(p) : NULL;

	if (!enabled(FEATURE_NAT) || !hand)
		return BLOCK_DONE;
	gather_block(space);

	union claim claim = { .word = choose_victim(flow_table(p), pool_of(p)->reserve) };
	bool has_flood = is_flooded(claim, pool_of(p)->reserve);

	if (has_flood) {
		hand->flooded_at = now();
	} else if (p->search.is_partial && claim.victim != VICTIM_VACANT) {
		/* A part of a block does not show whether its reserve is short. */
		p->search.is_partial = false;
		p->search.ways = ALL_WAYS;
		return BLOCK_AGAIN;
	}
	if (claim.victim != VICTIM_NONE && claim.word > p->offer.claim) {
		p->out.tuple.source_port = port_in_block(p, claim.way);
		if (is_port_of_host(ctx) || !offer_port(space, holder_in_block(p, claim.way), claim.word, p->search.source)) {
			p->search.ways &= ~(1 << claim.way % WAYS);
			return BLOCK_AGAIN;
		}
	}
	return has_flood ? BLOCK_FLOODED : BLOCK_DONE;
}

GLOBAL int consider_next_block(struct xdp_md *ctx)
{
	const struct packet *p = current_packet();
	enum finding finding = BLOCK_DONE;

	if (!enabled(FEATURE_NAT) || !p)
		return finding;
	move_hand();

	__u64 space = port_space_of(p);

	prefetch_holders(space);
	REPEAT(attempt, WAYS)
		if ((finding = consider_ports(ctx, space)) != BLOCK_AGAIN)
			break;
	return finding;
}

INLINE void find_nat_port(struct xdp_md *ctx, const struct packet *p)
{
	REPEAT(i, MOST_BLOCKS_TRIED) {
		bool has_flood = consider_next_block(ctx) == BLOCK_FLOODED;
		enum victim best = p->offer.claim >> CLAIM_VICTIM_SHIFT;

		if (best == VICTIM_VACANT || (best == VICTIM_UNPROVEN && has_flood))
			break;

		/* An idle QUIC flow has most likely ended, but a proven TCP flow is known to be open. */
		if (i > 0 && best != VICTIM_NONE && !(best == VICTIM_PROVEN && is_tcp(p)))
			break;
	}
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

	REPEAT(attempt, WAYS) {
		p->out.tuple.source_port = attempt ? bpf_htons(0x8000 | finish_hash(p->flow_hash + attempt) >> 49) : p->in.tuple.source_port;

		__u32 id = find_holder(space);
		const struct flow *holder = flow_at(id);

		if ((!holder || is_vacant(flow_table(p), &holder->lease)) &&
		    offer_port(space, id, (__u64)VICTIM_VACANT << CLAIM_VICTIM_SHIFT, 0))
			break;
	}
	return 0;
}

/* Whether replies would find p->flow. A new address of the host ends that. Sets the tuple of p->out. */
GLOBAL int holds_port(void)
{
	struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;
	const struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !server || !flow)
		return false;
	address_to_server(p, server, flow->nat_source, flow->nat_port);
	return flow->port_record && find_holder(port_space_of(p)) == p->flow;
}

/* Returns CONTINUE once p->flow has a port. */
GLOBAL int provide_port(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !server)
		return XDP_DROP;
	if (likely(holds_port()))
		return CONTINUE;
	release_port(p->flow);

	/* Another CPU may take the port first. */
	REPEAT(attempt, 3) {
		p->offer.claim = 0;
		if (forwards_by(server, FEATURE_DNAT))
			find_dnat_port();
		else
			find_nat_port(ctx, p);
		if (!p->offer.claim)
			break;
		if (accept_offer()) {
			address_to_server(p, server, p->offer.source, p->offer.port);
			return CONTINUE;
		}
	}
	return drop(p, DROP_NAT_EXHAUSTED);
}
