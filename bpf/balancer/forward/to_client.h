/*
 * "reply_to", for networks in which the router that brings a client's packets does not route what is sent to its own
 * MAC. User space keeps a copy of the host's routes: bpf_fib_lookup() would need forwarding turned on, which changes
 * the host.
 */
#pragma once

#include "balancer/forward/transmit.h"

INLINE const struct reply_route *route_to(__u64 first_word, __u64 second_word)
{
	const struct route_key key = { 128, { first_word, first_word >> 32, second_word, second_word >> 32 } };

	return bpf_map_lookup_elem(&reply_routes, &key);
}

/* Returns the gateway towards a client, or `sender` for one that is on the link, on this host or has no route. */
GLOBAL __u64 route_to_client(__u64 sender, __u64 first_word, __u64 second_word, __u32 reply_to)
{
	if (!enabled(FEATURE_REPLY_ROUTES) || reply_to == REPLY_TO_SENDER || link_of(sender)->loopback)
		return sender;

	const struct reply_route *route = route_to(first_word, second_word);
	__u64 gateway = route ? hop_word(&route->gateway) : 0;

	/* A virtual router can stand for the sender only on the sender's own link and VLAN. */
	return gateway && (reply_to == REPLY_TO_ROUTE || (route->is_virtual && gateway >> 48 == sender >> 48)) ? gateway : sender;
}

/* Reads p->service. */
INLINE __u64 hop_for_client(const struct packet *p, __u64 sender, const struct address *client)
{
	const struct runtime *live = enabled(FEATURE_REPLY_ROUTES) ? lookup(&runtime, 0) : NULL;

	if (likely(!live || !live->has_reply_routes))
		return sender;

	const struct service *service = configured(p, &services, p->service);

	return service ? route_to_client(sender, client->word[0], client->word[1], service->reply_to) : sender;
}
