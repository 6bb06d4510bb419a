/*
 * What lets a packet take the fast path. The slow path leaves a note in the flow, which holds for one configuration.
 * Where the slow path has other state to keep alive, it holds for only one epoch, of about 16 seconds.
 */
#pragma once

#include "balancer/tcp/lifecycle.h"

/* As in src/compile/compile.ts. */
#define EPOCHS_PER_TIMEOUT 8ULL

/* Flows start their epochs at different ticks, so that the slow path sees a steady trickle. */
INLINE __u64 epoch_at(__u32 offset)
{
	return (now() + offset) >> settings.epoch_shift;
}

/* An unproven flow comes back each epoch to see whether its set has room to protect it. */
INLINE __u32 validity(const struct packet *p, const struct flow *flow, bool needs_epochs)
{
	return p->generation + (needs_epochs || flow->lease.grade != GRADE_PROVEN ? epoch_at(p->flow_hash) : 0);
}

/*
 * A QUIC flow's `decision` saves decrypting the CID or looking it up. Its low bits hold the number of octets that
 * the decision depends on, and this flag. The others are a check on those octets.
 */
#define DECIDED_BY_FLOW 0x20
#define DECISION_BASIS 0x3f

INLINE __u32 decision_for(const struct packet *p, const struct flow *flow, const void *cid, __u32 basis)
{
	__u32 check = (mix(keyed_cid(cid, basis, 0)) >> 32) + validity(p, flow, basis & DECIDED_BY_FLOW);

	return check * (DECISION_BASIS + 1) | basis;
}

INLINE void cache_decision(const struct packet *p, struct flow *flow, __u32 octets)
{
	flow->quic.decision = decision_for(p, flow, p->cid, octets | (p->outcome == FORWARD_CID ? 0 : DECIDED_BY_FLOW));
}

/* A TCP flow's 4-tuple decides alone. Never zero. */
INLINE __u16 tcp_check(const struct packet *p, const struct flow *flow)
{
	return validity(p, flow, false) << 1 | 1;
}

/* Renews a lease that is within every service's idle timeout. Returns false for any other. */
INLINE bool renew_if_fresh(struct lease *lease)
{
	__u64 time = now(), idle = idle_at(lease_word(lease), time);

	if (idle >= EPOCHS_PER_TIMEOUT << settings.epoch_shift)
		return false;
	if (idle > settings.ticks_per_second / 4)
		mark_used(lease, time);
	return true;
}

INLINE __u32 first_with_tag(__u32 set, __u16 tag)
{
	const struct tags *tags = lookup(&flow_tags, set);

#pragma unroll
	for (int way = 0; tags && way < WAYS; way++)
		if (tags->ways[way] == tag)
			return set * WAYS + way;
	return NO_ENTRY;
}

/* Returns the first flow that has the tag of this hash. For one packet in thousands, that is another packet's flow. */
INLINE __u32 likely_flow(const volatile struct table_shape *shape, __u64 hash)
{
	__u32 id = home_of(shape, hash);
	const struct flow *at_home = flow_at(id);
	const __u16 *tag = tag_at(TABLE_FLOWS, id);

	if (at_home)
		READ_ONCE(at_home->server);
	if (tag && *tag == (__u16)hash)
		return id;
	id = first_with_tag(id / WAYS, hash);

	return likely(id != NO_ENTRY) ? id : first_with_tag(second_set(shape, hash), hash);
}

/* A client that repeats itself to a dead server may be due a reset; see tcp/reset.h. */
INLINE bool has_dead_server(const struct packet *p, const struct flow *flow)
{
	const struct server_use *use = configured(p, &availability, flow->server & 0xffff);

	return !use || use->is_dead;
}

/*
 * Returns the packet's flow if the slow path has noted there that such a packet needs no attention. Sets p->flow and
 * outcome.
 */
INLINE struct flow *cached_flow(struct packet *p, const void *cid, const bool tcp)
{
	const volatile struct table_shape *shape = &settings.tables[tcp ? TABLE_TCP_FLOWS : TABLE_FLOWS];
	struct flow *flow = flow_at(p->flow = likely_flow(shape, p->flow_hash));

	if (!flow || flow->lease.state != (tcp ? TCP_ESTABLISHED : QUIC_ESTABLISHED) || !has_tuple(p, flow) ||
	    hop_word(&flow->last_hop) != hop_word(&p->last_hop))
		return NULL;
	if (tcp) {
		p->outcome = FORWARD_FLOW;

		/* A spliced client may repeat a segment that is too large for its server; see splice/flow.h. */
		if (repeats_segment(&flow->tcp, &p->segment) && ((enabled(FEATURE_SPLICE) && flow->tcp.splice) || has_dead_server(p, flow)))
			return NULL;
		return flow->tcp.checked == tcp_check(p, flow) && renew_if_fresh(&flow->lease) ? flow : NULL;
	}

	__u32 decision = READ_ONCE(flow->quic.decision), basis = decision & DECISION_BASIS;

	p->outcome = basis & DECIDED_BY_FLOW ? FORWARD_FLOW : FORWARD_CID;
	return basis && decision == decision_for(p, flow, cid, basis) && renew_if_fresh(&flow->lease) ? flow : NULL;
}

/*
 * A flow that quic/stateless.h routes needs its lease only for ICMP errors, stateless resets and counts. A
 * Bloom filter, small enough to stay near the CPU, says whether that was renewed in this epoch. A false
 * answer only puts the renewal off, as the bits are others in the next epoch.
 */
struct recent_flow {
	__u64 *word;
	__u64 bits;
	__u16 epoch;
};

INLINE struct recent_flow recent_flow(const struct packet *p)
{
	__u32 index = p->flow_hash >> 32 & settings.recent_flow_mask;
	__u64 epoch = epoch_at(index), hash = (p->flow_hash + p->server) * (2 * epoch + 0x9e3779b97f4a7c15);

	return (struct recent_flow){
		lookup(&recent_flows, index),
		1ULL << 63 >> (hash >> 59) | 1ULL << 16 << (hash >> 54 & 31),
		epoch,
	};
}

INLINE bool is_recent_flow(const struct packet *p)
{
	struct recent_flow flow = recent_flow(p);

	return flow.word && (READ_ONCE(*flow.word) & (flow.bits | 0xffff)) == (flow.bits | flow.epoch);
}

INLINE void note_recent_flow(const struct packet *p)
{
	struct recent_flow flow = recent_flow(p);

	if (flow.word)
		*flow.word = ((__u16)*flow.word == flow.epoch ? *flow.word : flow.epoch) | flow.bits;
}
