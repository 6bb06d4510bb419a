/* Towards a joined server. Reads p->tunnel, of which it fills in the rest. */
#pragma once

#include "balancer/maglev.h"
#include "balancer/icmp/write.h"

INLINE __u64 echo_of(const struct packet *p)
{
	if (p->tunnel.kind == JOIN_FRAGMENT)
		return *(const __u32 *)&p->in.tuple.source_port;
	return p->outcome == FORWARD_PROBE ? PROBE_ECHO : hop_word(&p->last_hop);
}

/* `hash` spreads flows over the outer source ports. */
INLINE bool wrap_for_join(struct xdp_md *ctx, struct packet *p, const struct service *service, const struct server *server,
			  __u32 hash, const bool ipv6)
{
	void *at = reframe(ctx, p->ip_offset, join_overhead(ipv6), ipv6);

	if (!at)
		return false;

	const struct tuple ends = { server->source, server->address, entropy_port(hash), server->tunnel_port };
	struct join_header *header = at + join_overhead(ipv6) - sizeof(*header);
	const struct join_claims claims = { header, &server->source, &p->in.tuple, is_tcp(p) };

	write_outer_headers(at, &ends, ipv6, p->in.traffic_class, p->ip_length);
	*(__u64 *)header = p->tunnel.kind | p->tunnel.asked << 8 | p->tunnel.doubter << 16 | (__u32)p->tunnel.flags << 24 | (__u64)(__u16)p->server << 32 |
			   (__u64)(server->port ?: p->in.tuple.destination_port) << 48;
	header->echo = echo_of(p);
	header->tag = join_tag(service->join.keys.words[0], claims, p->in.ipv6, ipv6);
	return true;
}

GLOBAL int wrap_packet_for_join(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!enabled(FEATURE_JOIN) || !service || !server)
		return XDP_DROP;

	__u32 hash = maglev_hash(p);
	bool wrapped = server->ipv6 ? wrap_for_join(ctx, p, service, server, hash, true) : wrap_for_join(ctx, p, service, server, hash, false);

	return wrapped ? CONTINUE : drop(p, DROP_NO_HEADROOM);
}

INLINE int forward_by_join(struct xdp_md *ctx, struct packet *p, const struct server *server)
{
	/* Only its sender cuts an IPv6 packet up, and neither TCP nor QUIC does. */
	if (p->is_fragment && p->in.ipv6 && !is_plain_udp(p))
		return drop(p, DROP_FRAGMENT);
	if (p->is_fragment && p->fragment.piece.offset)
		p->tunnel = (struct join_header){ .kind = JOIN_FRAGMENT };

	int action = check_size(ctx, p, server->mtu, tunnel_overhead(server), true);

	return action == CONTINUE ? wrap_packet_for_join(ctx) : action;
}
