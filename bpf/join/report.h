/* Answers heartbeats, and lists the open connections for `connections` and for the commands that wait for a drain. */
#pragma once

#include "join/flows.h"
#include "join/tunnel.h"

/* Bounds the time that one question takes. */
#define SETS_IN_ANSWER 256

/* A host may be several servers of one service: on several ports, or in both families. A question to itself asks for all. */
INLINE bool is_asked_for(const struct packet *p, const struct flow *flow)
{
	const struct tuple *ends = &p->outer.headers.tuple;

	if (same_address(&ends->source, &ends->destination))
		return true;
	return flow->local.destination_port == (p->header.port ?: p->back.public.destination_port) &&
	       is_ipv4(&flow->back.balancer) == is_ipv4(&ends->source) &&
	       (same_address(&flow->local.destination, &ends->destination) || is_ipv4(&flow->local.destination) != is_ipv4(&ends->source));
}

/* Adds the flow to p->list if it is an open connection of the service that was asked. Returns false if it has no room. */
GLOBAL int list_flow(struct __sk_buff *skb, __u32 id, __u32 service)
{
	struct packet *p = current_packet();
	const struct flow *flow = flow_at(id);

	if (!p || !flow || flow->state == FLOW_DIRECT || flow->back.echo == PROBE_ECHO ||
	    (flow->is_tcp ? !is_open(skb, p, &flow->local) : !is_in_use(flow)))
		return true;

	__s64 idle = now() - flow->used;

	p->back.public = flow->back.public;
	if (!find_listener() || p->listener.service != service || !is_asked_for(p, flow) || (!flow->is_tcp && idle >= p->listener.idle_ticks))
		return true;

	__u64 index = p->list.count;

	barrier_value(index);
	if (index >= LISTED_FLOWS)
		return false;
	p->list.flows[index] = (struct listed_flow){ p->back.public, idle > 0 ? (__u64)idle * 1000 / settings.ticks_per_second : 0, flow->is_tcp };
	p->list.count++;
	return true;
}

/* Lists the set whole or not at all. */
GLOBAL int list_set(struct __sk_buff *skb, __u32 service)
{
	struct packet *p = current_packet();
	const struct flow_set *set = p ? lookup(&flows, p->list.set) : NULL;

	if (!set)
		return false;

	__u32 before = p->list.count;

	REPEAT(way, WAYS) {
		if (set->tags[way % WAYS] && !list_flow(skb, p->list.set * WAYS + way, service)) {
			p->list.count = before;
			return false;
		}
	}
	p->list.set++;
	return true;
}

GLOBAL int list_flows(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	if (!p || bpf_skb_load_bytes(skb, payload_offset(&p->inner), &p->list, sizeof(p->list)))
		return false;

	const struct tuple asked = p->back.public;
	__u32 service = p->listener.service;

	p->list.count = 0;
	REPEAT(i, SETS_IN_ANSWER)
		if (!list_set(skb, service))
			break;
	if (p->list.set >= settings.sets)
		p->list.set = 0;
	p->back.public = asked;
	return find_listener() && store(skb, payload_offset(&p->inner), &p->list, sizeof(p->list));
}

INLINE int report(struct __sk_buff *skb, struct packet *p, __u8 flags)
{
	const struct host_state *host = lookup(&host_state, 0);

	if (p->header.kind == JOIN_LIST && !list_flows(skb))
		return drop(DROPPED_MALFORMED);
	p->header.flags = flags | (host && host->is_drained ? JOIN_DRAINED : 0);
	return send_back(skb, JOIN_REPORT, ANSWERED_REPORT);
}
