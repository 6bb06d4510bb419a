/* Which balancers live, and which of them a reply goes back through. Any will do, as none keeps state for it. */
#pragma once

#include "join/quic.h"

/* An agent sends a heartbeat every 400 ms (src/agent/join). After this long, two heartbeats have been missed. */
#define SILENCE_MS 1000

INLINE struct balancer *balancer_at(const struct packet *p, const struct address *address)
{
	const struct balancer_key key = { *address, p->listener.service, 0 };

	return bpf_map_lookup_elem(&balancers, &key);
}

/* For an authentic packet, whose sender is p->back.balancer. Cores share the record, so it is seldom written. */
GLOBAL int hear_balancer(struct __sk_buff *skb)
{
	const struct packet *p = current_packet();

	if (!p)
		return 0;

	const struct balancer *known = balancer_at(p, &p->back.balancer);
	bool is_heartbeat = p->header.kind == JOIN_HEARTBEAT;

	if (known && !is_heartbeat && now() - known->heard_at < milliseconds(100))
		return 0;

	const struct balancer_key key = { p->back.balancer, p->listener.service, 0 };
	struct balancer balancer;

	__builtin_memset(&balancer, 0, sizeof(balancer));
	balancer.our_address = p->outer.headers.tuple.destination;
	balancer.knows_of_drain = is_heartbeat ? p->header.flags & JOIN_DRAINED : known && known->knows_of_drain;
	balancer.heard_at = now();
	balancer.heard_ns = bpf_ktime_get_ns();
	bpf_skb_load_bytes(skb, ETH_ALEN, balancer.mac, sizeof(balancer.mac));
	bpf_map_update_elem(&balancers, &key, &balancer, BPF_ANY);

	const struct service_state first = { .latest_balancer = p->back.balancer, .cid_length = USUAL_CID_LENGTH };
	struct service_state *service = service_state_of(p);

	if (service)
		service->latest_balancer = p->back.balancer;
	else
		bpf_map_update_elem(&service_states, &p->listener.service, &first, BPF_NOEXIST);
	return 0;
}

INLINE bool lives(const struct balancer *balancer)
{
	return balancer && (__s64)(now() - balancer->heard_at) < (__s64)milliseconds(SILENCE_MS);
}

/*
 * Sets the tuple of p->outer, and p->header. Returns the balancer, or NULL if the reply is to go to the service's
 * own address, which leads to whichever balancer has it now.
 */
INLINE const struct balancer *choose_balancer(struct packet *p)
{
	const struct balancer *balancer = balancer_at(p, &p->back.balancer);
	const struct service_state *service = lives(balancer) ? NULL : service_state_of(p);
	const struct balancer *latest = service ? balancer_at(p, &service->latest_balancer) : NULL;
	struct tuple *ends = &p->outer.headers.tuple;

	ends->destination = p->back.balancer;
	if (service && lives(latest)) {
		ends->destination = service->latest_balancer;
		balancer = latest;
	} else if (!lives(balancer) && bpf_get_prandom_u32() % 2) {
		/* No agent runs, so silence says nothing. Replies try both ways, until the client's answer shows one. */
		balancer = NULL;
	}
	if (!balancer)
		ends->destination = p->back.public.destination;
	ends->source = balancer ? balancer->our_address : p->local.destination;
	ends->source_port = entropy_port(p->hash >> 16);
	ends->destination_port = p->listener.tunnel_port;
	p->outer.headers.ipv6 = !is_ipv4(&ends->destination);

	bool is_same = balancer && same_address(&ends->destination, &p->back.balancer);

	p->header = (struct join_header){ .server = is_same ? p->back.server : 0, .port = p->local.destination_port, .echo = p->back.echo };
	return balancer;
}
