/* `ipip` and `gue`: the packet goes on whole, inside either family. */
#pragma once

#include "balancer/icmp/write.h"

/* RFC 7510, section 3: entropy goes in a source port of the dynamic range. */
#define DYNAMIC_PORTS 0xc000

INLINE struct headers outer_headers(const struct packet *p, const struct server *server, const bool ipv6)
{
	__u32 entropy = p->flow_hash >> 8;
	struct headers outer = {
		.tuple = { .source = server->source, .destination = server->address },
		.label = ipv6 ? entropy & bpf_htonl(IPV6_FLOW_LABEL) : plain_label(false),
		.ipv6 = ipv6,
		.traffic_class = p->in.traffic_class, /* RFC 6040, normal mode */
		.ttl = DEFAULT_TTL,
	};

	outer.tuple.source.word[1] |= (__u64)(entropy & server->source_spread) << 32;
	return outer;
}

INLINE bool wrap_in_ip(struct xdp_md *ctx, const struct packet *p, const struct server *server, const bool ipv6)
{
	void *at = reframe(ctx, p->ip_offset, ip_header_length(ipv6), ipv6);

	if (!at)
		return false;

	const struct headers outer = outer_headers(p, server, ipv6);

	write_ip(at, &outer, ipv6, p->in.ipv6 ? IPPROTO_IPV6 : IPPROTO_IPIP, p->ip_length);
	return true;
}

/* A datagram with a checksum sums to minus its pseudo-header, which saves reading it. */
GLOBAL __u64 sum_ip_packet(struct xdp_md *ctx)
{
	const struct packet *p = current_packet();

	if (!p)
		return 0;
	if (p->outcome == FORWARD_ICMP || p->is_fragment || !p->in.checksum || p->ip_length != datagram_length(&p->in))
		return sum_range(ctx, p->ip_offset, p->ip_offset + p->ip_length);
	return sum_tail(ctx, p->ip_offset, p->payload_offset - sizeof(struct udphdr)) + negate(sum_pseudo_header(&p->in));
}

/* GUE variant 1, where the inner IP header follows the UDP header directly. */
INLINE bool wrap_in_udp(struct xdp_md *ctx, const struct packet *p, const struct server *server, const bool ipv6)
{
	/* IPv4 allows a tunnel to go without a checksum; IPv6 receivers expect one. */
	__u64 inner_sum = ipv6 ? sum_ip_packet(ctx) : 0;
	void *at = reframe(ctx, p->ip_offset, ip_header_length(ipv6) + sizeof(struct udphdr), ipv6);

	if (!at)
		return false;

	struct headers outer = outer_headers(p, server, ipv6);

	outer.tuple.source_port = p->flow_hash >> 40 | bpf_htons(DYNAMIC_PORTS);
	outer.tuple.destination_port = server->tunnel_port;
	outer.payload_length = p->ip_length;
	if (ipv6)
		outer.checksum = udp_checksum(sum_headers(&outer) + inner_sum);
	write_datagram_headers(at, &outer, ipv6);
	return true;
}

/* Takes the outer headers off again, and leaves them for the relay. */
GLOBAL int leave_wrapping_to_relay(struct xdp_md *ctx, __u32 length, int ipv6, int gue)
{
	struct packet *p = current_packet();
	struct relay_wrapper *wrapper = lookup(&relay_wrappers, 0);
	const __u64 *written = frame_at(ctx, ETH_HLEN, sizeof(wrapper->octets));

	if (!enabled(FEATURE_RELAY) || !p || !wrapper || !written)
		return false;
#pragma unroll
	for (__u32 i = 0; i < sizeof(wrapper->octets) / sizeof(*written); i++)
		((__u64 *)wrapper->octets)[i] = written[i];
	wrapper->ipv6 = ipv6;
	wrapper->gue = gue;
	p->relay_task = RELAY_WRAP;
	return reframe(ctx, ETH_HLEN + length, 0, p->in.ipv6) != NULL;
}

INLINE int forward_by_tunnel(struct xdp_md *ctx, struct packet *p, const struct server *server, const bool gue)
{
	int action = check_size(ctx, p, server->mtu, tunnel_overhead(server), !relays_as_batch(p));
	bool wrapped;

	if (action != CONTINUE)
		return action;
	if (gue)
		wrapped = server->ipv6 ? wrap_in_udp(ctx, p, server, true) : wrap_in_udp(ctx, p, server, false);
	else
		wrapped = server->ipv6 ? wrap_in_ip(ctx, p, server, true) : wrap_in_ip(ctx, p, server, false);
	if (wrapped && relays_as_batch(p))
		wrapped = leave_wrapping_to_relay(ctx, tunnel_overhead(server), server->ipv6, gue);
	return wrapped ? CONTINUE : drop(p, DROP_NO_HEADROOM);
}
