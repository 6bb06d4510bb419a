/* The last stages under `join`, for both protocols. There is no flow to track. */
#pragma once

#include "balancer/access/rate.h"
#include "balancer/forward/forward.h"
#include "balancer/join/chances.h"
#include "balancer/join/splice.h"
#include "balancer/join/unwrap.h"
#include "balancer/probe.h"
#include "balancer/retry/reserve.h"
#include "balancer/tcp/reset.h"

/* For a packet straight from its client. */
GLOBAL int admit_joined(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!enabled(FEATURE_JOIN) || !service || !server)
		return CONTINUE;
	if (enabled(FEATURE_LIMIT) && (is_tcp(p) ? limits_tcp() : p->long_header && limits_quic(ctx)))
		return refuse_over_limit(p);
	if (is_tcp(p) && !p->server)
		return refuse_unserved(ctx);
	if (p->long_header && service->join.tracks_handshakes)
		track_joined_handshake();

	/* The server clamps too, but cannot know of our links. */
	if (is_tcp(p) && p->opens && has_next_hop(server))
		clamp_segment(ctx, mss_through(server, settings.link.mtu, p->in.ipv6));
	return CONTINUE;
}

INLINE int balance_joined(struct xdp_md *ctx, struct packet *p)
{
	int action = NEEDS_SEARCH;

	if (came_from_server(p))
		*(__u64 *)&p->last_hop = p->returned.echo;
	if (enabled(FEATURE_SEARCH) && p->directive.search) {
		p->tunnel = (struct join_header){};
	} else {
		choose_joined_server();
		mark_spliced(p);
		if (enabled(FEATURE_SPLICE) && is_tcp(p) && came_from_server(p) && (action = hold_returned(ctx)) != CONTINUE)
			return action;
		action = came_from_server(p) ? give_next_chance() : admit_joined(ctx);
	}
	if (enabled(FEATURE_RETRY) && unlikely(p->directive.flags & DIRECTIVE_RESERVE))
		return report_reservation(action);
	if (is_offer(p))
		action = route_offer() == CONTINUE ? make_offer(p) : XDP_DROP;
	else if (action == NEEDS_SEARCH)
		action = search_joined_servers(ctx, is_refused_by_all());
	return action == CONTINUE ? forward(ctx) : action;
}

/* The agent reads its answers from a queue. Those to another port are for `doctor`, which watches what the host gets. */
INLINE int take_joined_answer(struct xdp_md *ctx, struct packet *p)
{
	const struct runtime *live = lookup(&runtime, 0);

	if (live && p->in.tuple.destination_port == live->probe_port)
		return take_probe_answer(ctx);
	p->service = find_service(p, &p->in.tuple.source, p->in.tuple.source_port);
	return pass(p, AGENT_PROBE_ANSWER);
}

/* For a datagram to a tunnel's port, and then for what was inside. Returns CONTINUE for a client's packet. */
INLINE int take_from_server(struct xdp_md *ctx, struct packet *p)
{
	if (!came_from_server(p))
		return unwrap_from_server(ctx);
	if (p->returned.kind != JOIN_REPLY)
		return CONTINUE;
	if (enabled(FEATURE_PROBES) && p->returned.echo == PROBE_ECHO)
		return take_joined_answer(ctx, p);

	int action = enabled(FEATURE_SPLICE) && is_tcp(p) && p->in.tcp_flags & TCP_SYN ? answer_joined_server(ctx) : CONTINUE;

	return action == CONTINUE ? pass_reply(ctx) : action == POSED ? CONTINUE : action;
}
