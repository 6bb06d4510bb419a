/*
 * The flows that came by a balancer, filed by the 4-tuple that the application sees. A flow keeps its entry until another
 * needs the room. Each has two sets to choose from, as one would overflow in a table that is a quarter full.
 * Reads p->local and is_tcp; writes p->hash and flow.
 */
#pragma once

#include "join/sockets.h"
#include "lib/hash.h"

#define NO_FLOW 0xffffffff

/* Of each set, the entries that flows may use before they are established. A flood can take these and no more. */
#define RESERVE 3

INLINE __u64 secret_seed(void)
{
	const struct host_state *host = lookup(&host_state, 0);

	return host ? host->seed : 0;
}

INLINE struct flow_set *set_of(__u32 id)
{
	return lookup(&flows, id / WAYS);
}

INLINE struct flow *flow_in(struct flow_set *set, __u64 id)
{
	barrier_value(id);
	return &set->flows[id % WAYS];
}

/* NULL for NO_FLOW. */
INLINE struct flow *flow_at(__u32 id)
{
	struct flow_set *set = set_of(id);

	return set ? flow_in(set, id) : NULL;
}

INLINE void set_tag(struct flow_set *set, __u64 id, __u16 tag)
{
	barrier_value(id);
	set->tags[id % WAYS] = tag;
}

INLINE bool same_tuple(const struct tuple *a, const struct tuple *b)
{
	return same_address(&a->source, &b->source) && same_address(&a->destination, &b->destination) &&
	       *(__u32 *)&a->source_port == *(__u32 *)&b->source_port;
}

INLINE bool is_packets_flow(const struct packet *p, const struct flow *flow)
{
	return same_tuple(&flow->local, &p->local) && flow->is_tcp == p->is_tcp;
}

/* The id of the first entry in one of the packet's two sets. */
INLINE __u32 first_way(const struct packet *p, const bool is_second_set)
{
	return scale((is_second_set ? mix(p->hash) : p->hash) >> 32, settings.sets) * WAYS;
}

GLOBAL __u32 find_in_set(__u32 first)
{
	const struct packet *p = current_packet();
	struct flow_set *set = set_of(first);

	if (!p || !set)
		return NO_FLOW;
	REPEAT(way, WAYS)
		if (set->tags[way % WAYS] == (__u16)p->hash && is_packets_flow(p, flow_in(set, way)))
			return first + way;
	return NO_FLOW;
}

GLOBAL int find_flow(void)
{
	struct packet *p = current_packet();

	if (!p)
		return 0;

	const struct tuple *local = &p->local;
	__u64 hash = hash_words(secret_seed() + p->is_tcp, *(__u32 *)&local->source_port, local->source.word[0], local->source.word[1]);

	p->hash = hash_words(hash, local->destination.word[0], local->destination.word[1], 0) | 1;
	p->flow = find_in_set(first_way(p, false));
	if (p->flow == NO_FLOW)
		p->flow = find_in_set(first_way(p, true));
	return 0;
}

INLINE bool is_proven(const struct flow *flow)
{
	return flow->state == FLOW_ESTABLISHED;
}

/* A drain must wait for a client that has gone on past its handshake, even before that client has proved real. */
INLINE bool is_in_use(const struct flow *flow)
{
	return is_proven(flow) || flow->state == FLOW_SWITCHED;
}

/* Returns a bit for each entry that is taken, and above those, a bit for each that is proven. */
GLOBAL __u32 survey_set(__u32 first)
{
	struct flow_set *set = set_of(first);
	__u32 bits = 0;

	if (!set)
		return 0;
#pragma unroll
	for (int way = 0; way < WAYS; way++) {
		/* Without a branch, or the verifier follows every mix. A tag is odd. */
		__u32 is_used = set->tags[way] & 1, is_established = (__u32)((set->flows[way].state ^ FLOW_ESTABLISHED) - 1) >> 31;

		barrier_value(is_established);
		bits |= (is_used | (is_used & is_established) << WAYS) << way;
	}
	return bits;
}

GLOBAL __u64 longer_idle(__u32 first, __u64 way, __u64 other)
{
	struct flow_set *set = set_of(first);

	return set && (other >= WAYS || flow_in(set, way)->used < flow_in(set, other)->used) ? way : other;
}

/* `ways` has a bit for each entry to choose from. */
INLINE __u32 longest_idle(__u32 first, __u32 ways)
{
	__u64 chosen = WAYS;

	REPEAT(way, WAYS)
		if (ways >> way & 1)
			chosen = longer_idle(first, way, chosen);
	return first + chosen % WAYS;
}

/*
 * Takes an empty entry. Otherwise the longest idle established flow, if the reserve is not used up, or else the
 * longest idle other flow.
 */
GLOBAL __u32 choose_victim(__u32 first)
{
	__u32 survey = survey_set(first), empty = (__u16)~survey, proven = survey >> WAYS, unproven = (__u16)~proven;
	__u32 beyond_reserve = unproven;

#pragma unroll
	for (int i = 1; i < RESERVE; i++)
		beyond_reserve &= beyond_reserve - 1;
	return longest_idle(first, empty ? empty & -empty : beyond_reserve ? unproven : proven);
}

/* When the entry was last used. An empty one comes before any other, and the sooner the emptier its set is. */
GLOBAL __u64 claim_of(__u32 id)
{
	struct flow_set *set = set_of(id);
	__u64 way = id;

	barrier_value(way);
	return set && set->tags[way % WAYS] ? flow_in(set, way)->used : way % WAYS;
}

INLINE __u32 choose_entry(const struct packet *p)
{
	__u32 first = choose_victim(first_way(p, false)), second = choose_victim(first_way(p, true));

	return claim_of(second) < claim_of(first) ? second : first;
}

/* A TCP connection may be silent for days. While its socket is open, its flow counts as just used. */
GLOBAL int spare_if_open(struct __sk_buff *skb, __u32 id)
{
	struct packet *p = current_packet();
	struct flow *flow = flow_at(id);

	if (!p || !flow || !flow->is_tcp || flow->state == FLOW_DIRECT || !is_open(skb, p, &flow->local))
		return false;
	flow->state = FLOW_ESTABLISHED;
	flow->used = now();
	return true;
}

/* Makes p->flow a flow in this state, in a new entry if it is NO_FLOW. */
GLOBAL int begin_flow(struct __sk_buff *skb, __u32 state)
{
	struct packet *p = current_packet();

	if (!p)
		return 0;
	if (p->flow == NO_FLOW) {
		REPEAT(i, WAYS) {
			p->flow = choose_entry(p);
			if (!spare_if_open(skb, p->flow))
				break;
		}
	}

	struct flow_set *set = set_of(p->flow);
	__u64 time = now();

	if (!set)
		return 0;

	struct flow *flow = flow_in(set, p->flow);
	bool trusts = state == FLOW_OFFERED && p->header.flags & JOIN_NEVER_RESETS;

	bpf_spin_lock(&set->lock);
	set_tag(set, p->flow, p->hash);
	flow->local = p->local;
	flow->back = p->back;
	flow->used = time;
	flow->is_tcp = p->is_tcp;
	flow->state = state;
	flow->splice_stage = SPLICE_NONE;
	flow->quic = (struct quic_flow){ .cid = p->cid, .cid_since = time, .began = time, .trusts_first_answer = trusts };
	bpf_spin_unlock(&set->lock);
	return 0;
}

INLINE void delete_flow(__u32 id)
{
	struct flow_set *set = set_of(id);

	if (set)
		set_tag(set, id, 0);
}

/* Writes p->back into p->flow, or reads it from there. Returns false if another CPU has taken the entry meanwhile. */
GLOBAL int exchange_way_back(int writes)
{
	struct packet *p = current_packet();
	struct flow_set *set = p ? set_of(p->flow) : NULL;
	__u64 time = now();

	if (!set)
		return false;

	struct flow *flow = flow_in(set, p->flow);

	bpf_spin_lock(&set->lock);

	bool is_ours = is_packets_flow(p, flow);

	if (is_ours && writes)
		flow->back = p->back;
	else if (is_ours)
		p->back = flow->back;
	if (is_ours)
		flow->used = time;
	bpf_spin_unlock(&set->lock);
	return is_ours;
}

/* What a server says of a client's packet. */
enum ownership { NOT_MINE, PERHAPS_MINE, MINE };
