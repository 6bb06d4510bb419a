/* Sends the packet to p->server, the way its service says. For `nat` and `dnat`, p->out has its new tuple. */
#pragma once

#include "balancer/forward/tunnel.h"
#include "balancer/fragment/route.h"
#include "balancer/join/wrap.h"
#include "balancer/nat/rewrite.h"
#include "balancer/splice/shift.h"

INLINE void count_forwarded(const struct packet *p)
{
	struct server_counters *counters = server_counters_of(p);

	if (counters) {
		counters->packets++;
		counters->octets += p->ip_length;
	}
}

INLINE int forward_by_mac(struct xdp_md *ctx, struct packet *p, const struct server *server)
{
	int action = check_size(ctx, p, server->mtu, 0, false);

	if (action != CONTINUE)
		return action;
	return reframe(ctx, p->ip_offset, 0, p->in.ipv6) ? CONTINUE : drop(p, DROP_NO_HEADROOM);
}

GLOBAL int forward(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!p)
		return XDP_DROP;

	const struct service *service = configured(p, &services, p->service);
	const struct server *server = configured(p, &servers, p->server);
	int action;

	if (unlikely(!service || !server || server->service != p->service))
		return drop(p, DROP_NO_SERVER);
	if (unlikely(!has_next_hop(server)))
		return drop(p, DROP_NO_NEXT_HOP);

	if (translates(server))
		action = rewrite(ctx, p, server->ipv6, server->mtu, enabled(FEATURE_PROXY) && !is_tcp(p) ? service->datagram_header : PROXY_NONE);
	else if (forwards_by(server, FEATURE_IPIP))
		action = forward_by_tunnel(ctx, p, server, false);
	else if (forwards_by(server, FEATURE_GUE))
		action = forward_by_tunnel(ctx, p, server, true);
	else if (forwards_by(server, FEATURE_JOIN))
		action = forward_by_join(ctx, p, server);
	else if (forwards_by(server, FEATURE_L2))
		action = forward_by_mac(ctx, p, server);
	else
		action = drop(p, DROP_INTERNAL);
	if (unlikely(action != CONTINUE))
		return action;
	shift_rewritten(ctx, p);
	if (p->outcome != FORWARD_PROBE && p->outcome != FORWARD_OFFER)
		count_forwarded(p);
	if (unlikely(p->is_fragment))
		note_fragment_route(hop_word(&server->hop));
	return transmit(ctx, p, hop_word(&server->hop));
}
