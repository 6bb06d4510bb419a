/*
 * With direct return, a clear CID is all that a packet needs. The compiler files each listener and SID
 * of such services under one key (src/compile/stateless.ts), so that the fast path finds the server with
 * a single lookup. What is not in the table goes by its flow, like any other packet.
 */
#pragma once

#include "balancer/parse/listener.h"

struct stateless_route {
	struct address address;
	__u64 cid[2];
	__be16 port;
	__u16 server;
};

BANKED(direct_routes, struct stateless_route);

/* Returns the server's slot, or 0. `cid` has at least 16 octets. */
INLINE __u32 route_without_state(const struct packet *p, const __u64 *cid)
{
	const struct stateless_settings *table = &bank_of(p->generation)->stateless;
	const struct tuple *tuple = &p->in.tuple;
	const struct address *to = &tuple->destination;
	__be16 port = listener_port(p, tuple->destination_port);
	__u64 first = cid[0] & table->cid_mask[0], second = cid[1] & table->cid_mask[1];
	__u64 hash = first * table->multipliers[0] + (second + to->word[0]) * table->multipliers[1] +
		     (to->word[1] + port) * table->multipliers[2];
	const struct stateless_route *route = configured(p, &direct_routes, hash >> table->shift);

	if (!route || route->cid[0] != first || route->cid[1] != second || route->port != port)
		return 0;
	return same_address(&route->address, to) ? route->server : 0;
}
