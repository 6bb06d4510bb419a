/* The flow table: each 4-tuple's server, and the decision made for the last CID seen on it. */
#pragma once

#include "lease.h"
#include "quic.h"

#define FLOW_ATTEMPTS 8

/* It holds only for the configuration that made it, so a reload forgets them all at once. */
union decision {
	struct {
		__u16 server;
		__u8 outcome;
		__u8 cid_length; /* the octets that it depends on */
		__u32 generation;
	};
	__u64 word;
};

INLINE struct lease *flow_place(struct packet *p __attribute__((unused)), __u64 tag, __u32 attempt)
{
	return place_in(&flows, tag, attempt);
}

INLINE void identify_flow(struct packet *p)
{
	const struct tuple *tuple = &p->in.tuple;

	p->flow_tag = tuple_tag(&tuple->source, tuple->source_port, &tuple->destination, tuple->destination_port);
}

INLINE struct flow *find_flow(struct packet *p)
{
	return find_lease(flow_place, FLOW_ATTEMPTS, p, p->flow_tag);
}

/* The CID is stored XORed with the decision: if two CPUs write at once, the mixture matches nothing. */
INLINE void remember_decision(struct flow *flow, const struct packet *p, __u32 cid_length)
{
	__u8 outcome = p->outcome == FORWARD_CID ? FORWARD_CID : FORWARD_FLOW;
	union decision decision = { { p->server, outcome, cid_length, settings.generation } };
	__u64 cid[3];

	cid_prefix(p, cid_length, cid);
	flow->decision = decision.word;
#pragma unroll
	for (int i = 0; i < 3; i++)
		flow->cid[i] = cid[i] ^ decision.word;
}

/* Most packets repeat their flow's last CID. They need no cipher and write no shared state. */
INLINE bool repeat_decision(struct packet *p, const struct service *service)
{
	const struct flow *flow = p->long_header ? NULL : find_flow(p);

	if (!flow || ticks_left(&flow->lease) <= service->fresh_ticks)
		return false;

	union decision last = { .word = READ_ONCE(flow->decision) };
	__u64 cid[3], difference = 0;

	cid_prefix(p, last.cid_length, cid);
#pragma unroll
	for (int i = 0; i < 3; i++)
		difference |= flow->cid[i] ^ last.word ^ cid[i];
	if (difference || last.generation != settings.generation || last.cid_length > p->cid_length)
		return false;
	p->server = last.server;
	p->outcome = last.outcome;
	return true;
}
