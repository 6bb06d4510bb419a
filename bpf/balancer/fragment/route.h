/*
 * Later fragments show no ports, so they follow the route that their first fragment took. Nothing is reassembled.
 *
 * XDP cannot hold back a fragment that has overtaken its first. From a client, such a fragment follows the last datagram
 * between the same two addresses, so that a sender whose pieces always come in that order succeeds at its second
 * try. From a server it is lost, since a wrong guess would show one client's data to another.
 */
#pragma once

#include "balancer/state/lease.h"

/* A datagram's pieces come together, and a busy sender soon uses its id again. */
#define DATAGRAM_SECONDS 2

/* Longer than a resolver or TCP waits for its second try. */
#define GUESS_SECONDS 10

INLINE struct fragment_route *live_route(const struct datagram_key *key, __u64 lifetime)
{
	struct fragment_route *route = bpf_map_lookup_elem(&fragment_routes, key);

	return route && (__s64)(now() - route->time) < (__s64)seconds(lifetime) ? route : NULL;
}

/* From here on p->fragment.datagram stands for any datagram between its addresses. */
INLINE const struct datagram_key *widen_key(struct packet *p)
{
	p->fragment.datagram.id = 0;
	p->fragment.datagram.is_any = true;
	return &p->fragment.datagram;
}

/* Returns whether the datagram has now passed whole. */
INLINE bool count_piece(struct fragment_route *route, const struct fragment *fragment)
{
	route->passed += fragment->length;
	if (!fragment->piece.has_more)
		route->length = fragment->piece.offset + fragment->length;
	return route->passed == route->length;
}

/* For a fragment that is about to leave for `hop`. */
GLOBAL int note_fragment_route(__u64 hop)
{
	struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!server)
		return 0;

	struct fragment_route *route = &p->fragment.route;

	route->out = p->out.tuple;
	route->hop = hop;
	route->flow_hash = p->flow_hash;
	route->server = server->id;
	route->ports = *(__u32 *)&p->in.tuple.source_port;
	route->is_reply = p->is_reply;
	return 0;
}

/* For a first fragment, once the stages have settled its outcome. */
GLOBAL int record_fragment_route(void)
{
	struct packet *p = current_packet();

	if (!p)
		return 0;

	struct fragment_route *route = &p->fragment.route;

	route->time = now();
	route->outcome = p->outcome;
	route->passed = route->length = 0;
	if (count_piece(route, &p->fragment))
		return 0;
	bpf_map_update_elem(&fragment_routes, &p->fragment.datagram, route, BPF_ANY);
	if (route->server && !route->is_reply)
		bpf_map_update_elem(&fragment_routes, widen_key(p), route, BPF_ANY);
	else
		bpf_map_delete_elem(&fragment_routes, widen_key(p));
	return 0;
}

/* Copies the route to p->fragment, and returns whether there is one. */
GLOBAL int recall_fragment_route(void)
{
	struct packet *p = current_packet();

	if (!p)
		return false;

	struct fragment_route *route = live_route(&p->fragment.datagram, DATAGRAM_SECONDS);

	if (route) {
		p->fragment.route = *route;
		if (count_piece(route, &p->fragment))
			bpf_map_delete_elem(&fragment_routes, &p->fragment.datagram);
		return true;
	}
	route = live_route(widen_key(p), GUESS_SECONDS);
	if (route)
		p->fragment.route = *route;
	return route != NULL;
}
