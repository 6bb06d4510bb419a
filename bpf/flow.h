/* The flow table: each 4-tuple's server. */
#pragma once

#include "lease.h"
#include "quic.h"

#define FLOW_ATTEMPTS 8

INLINE struct lease *flow_place(struct packet *p __attribute__((unused)), __u64 tag, __u32 attempt)
{
	return place_in(&flows, tag, attempt);
}

INLINE void identify_flow(struct packet *p)
{
	const struct tuple *tuple = &p->in.tuple;

	p->flow_tag = tuple_tag(tuple, p->in.ipv6);
}

INLINE struct flow *find_flow(struct packet *p)
{
	return find_lease(flow_place, FLOW_ATTEMPTS, p, p->flow_tag);
}
