/*
 * Unwraps, on a server, what balancer/forward/tunnel.h sends:
 *
 *   a tunnel? -> to this host? -> from a balancer? -> for a service? -> ECN -> strip
 *
 * Each "no" leaves the frame as it came, for the host's own tunnels and firewall.
 */
#include "decap/ip.h"
#include "decap/mss.h"
#include "lib/icmp.h"
#include "lib/metadata.h"

#define VLAN_TAG_LENGTH 4

INLINE bool is_gue_port(__be16 port)
{
	__u64 number = bpf_ntohs(port);

	barrier_value(number);
	return gue_ports[number / 8 % sizeof(gue_ports)] >> number % 8 & 1;
}

/* Looks for the endpoint, and then for the wildcard of its family. */
INLINE void *find_endpoint(void *map, struct endpoint *endpoint, bool ipv6)
{
	void *found = bpf_map_lookup_elem(map, endpoint);

	if (found)
		return found;

	const struct address wildcard = ipv6 ? (struct address){} : from_ipv4(0);

	copy_address(endpoint->address, &wildcard);
	return bpf_map_lookup_elem(map, endpoint);
}

INLINE bool is_served(struct endpoint *service, bool ipv6, __u8 protocol, __be16 gue_port)
{
	if (has_port_ranges)
		service->port = first_of_group(lookup(&port_groups, port_group_index(service->port)), service->port);

	const struct tunnel *tunnel = find_endpoint(&services, service, ipv6);

	if (!tunnel || tunnel->gue_port != gue_port)
		return false;
	return protocol == IPPROTO_TCP ? tunnel->takes_tcp : protocol == IPPROTO_UDP && tunnel->takes_udp;
}

/* An error is for a service if it quotes one of that service's replies. Returns the port, or 0. */
INLINE __be16 quoted_port(struct xdp_md *ctx, const struct ip *inner, bool ipv6, __u8 *protocol)
{
	const __u8 *type = frame_at(ctx, inner->payload, 1);
	struct ip quoted;
	__u32 difference = 0;

	if (!type || !is_icmp_error(*type, ipv6) || !read_ip(ctx, inner->payload + sizeof(struct icmp_header), ipv6, &quoted))
		return 0;

	/* An error need quote only eight octets, and TCP has its ports where UDP has. */
	const struct udphdr *udp = frame_at(ctx, quoted.payload, sizeof(*udp));

	*protocol = quoted.protocol;
	if (!udp || quoted.is_later_fragment || quoted.payload + sizeof(*udp) > inner->end)
		return 0;
#pragma unroll
	for (int i = 0; i < 4; i++)
		difference |= quoted.source.address[i] ^ inner->destination.address[i];
	return difference ? 0 : udp->source;
}

/* Returns the outcome for a packet that is whole. */
INLINE enum outcome judge_inner(struct xdp_md *ctx, struct ip *inner, bool ipv6, __be16 gue_port)
{
	__u8 protocol = inner->protocol;
	bool icmp = !inner->is_fragment && protocol == (ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP), tcp = protocol == IPPROTO_TCP;

	if (!icmp && !tcp && protocol != IPPROTO_UDP)
		return PASSED_UNKNOWN_SERVICE;

	/* It is of no use to the host without its first fragment, whose port is checked. */
	if (inner->is_later_fragment) {
		inner->destination.port = gue_port;
		return find_endpoint(&service_addresses, &inner->destination, ipv6) ? UNWRAPPED_FRAGMENT : PASSED_UNKNOWN_SERVICE;
	}

	const struct udphdr *udp = frame_at(ctx, inner->payload, sizeof(*udp));

	if (!udp || inner->payload + (tcp ? TCP_HEADER_LENGTH : sizeof(*udp)) > inner->end)
		return PASSED_MALFORMED;
	inner->destination.port = icmp ? quoted_port(ctx, inner, ipv6, &protocol) : udp->dest;
	if (!is_served(&inner->destination, ipv6, protocol, gue_port))
		return PASSED_UNKNOWN_SERVICE;
	return icmp ? UNWRAPPED_ICMP : inner->is_fragment ? UNWRAPPED_FRAGMENT : tcp ? UNWRAPPED_SEGMENT : UNWRAPPED_DATAGRAM;
}

INLINE bool is_unwrapped(enum outcome outcome)
{
	return outcome == UNWRAPPED_DATAGRAM || outcome == UNWRAPPED_SEGMENT || outcome == UNWRAPPED_ICMP || outcome == UNWRAPPED_FRAGMENT;
}

/* Judges the packet between `offset` and `end`, and marks it if it is to be unwrapped. */
GLOBAL int accept_inner(struct xdp_md *ctx, __u64 offset, __u64 end, __u32 gue_port, __u32 outer_ecn)
{
	bool ipv6 = (read_word(ctx, offset, end) & 0xf0) == 0x60;
	struct ip inner;

	if (!read_ip(ctx, offset, ipv6, &inner) || !inner.intact || inner.end > end)
		return PASSED_MALFORMED;

	enum outcome outcome = judge_inner(ctx, &inner, ipv6, gue_port);

	if (!is_unwrapped(outcome))
		return outcome;

	/* RFC 6040, section 4.2. Loss is the only sign of congestion that a Not-ECT sender understands. */
	if (outer_ecn == ECN_CE && inner.ecn == NOT_ECT)
		return DROPPED_CONGESTED;
	if (outer_ecn == ECN_CE || (outer_ecn == ECT_1 && inner.ecn == ECT_0))
		write_ecn(ctx, offset, ipv6, outer_ecn);
	return outcome;
}

/* Moves the Ethernet header, of `link_length` octets, up to the inner packet. */
GLOBAL int strip(struct xdp_md *ctx, __u64 link_length, __u64 inner_offset, int ipv6)
{
	/* The MACs, and a VLAN tag if there is one. */
	__u16 saved[8];
	const __u16 *old = frame_at(ctx, 0, sizeof(saved));

	if (!old)
		return false;
	__builtin_memcpy(saved, old, sizeof(saved));
	if (bpf_xdp_adjust_head(ctx, inner_offset - link_length))
		return false;

	__u16 *new = frame_at(ctx, 0, ETH_HLEN + VLAN_TAG_LENGTH);
	__be16 protocol = ipv6 ? bpf_htons(ETH_P_IPV6) : bpf_htons(ETH_P_IP);

	if (!new)
		return false;
	__builtin_memcpy(new, saved, ETH_HLEN);
	if (link_length == ETH_HLEN) {
		new[6] = protocol;
	} else {
		new[7] = saved[7];
		new[8] = protocol;
	}
	return true;
}

INLINE enum outcome unwrap(struct xdp_md *ctx)
{
	const __be16 *link = frame_at(ctx, 0, ETH_HLEN + VLAN_TAG_LENGTH);

	if (!link)
		return PASSED_OTHER;

	bool tagged = link[6] == bpf_htons(ETH_P_8021Q);
	__u64 link_length = tagged ? ETH_HLEN + VLAN_TAG_LENGTH : ETH_HLEN;
	__be16 protocol = tagged ? link[8] : link[6], gue_port = 0;
	bool ipv6 = protocol == bpf_htons(ETH_P_IPV6);
	struct ip outer;

	if ((!ipv6 && protocol != bpf_htons(ETH_P_IP)) || !read_ip(ctx, link_length, ipv6, &outer) || outer.is_fragment)
		return PASSED_OTHER;

	__u64 offset = outer.payload;

	if (outer.protocol == IPPROTO_UDP) {
		const struct udphdr *udp = frame_at(ctx, offset, sizeof(*udp));

		if (!udp || !is_gue_port(udp->dest))
			return PASSED_OTHER;
		gue_port = udp->dest;
		outer.intact &= offset + bpf_ntohs(udp->len) == outer.end;
		offset += sizeof(*udp);
	} else if (outer.protocol != IPPROTO_IPIP && outer.protocol != IPPROTO_IPV6) {
		return PASSED_OTHER;
	}

	/* A host that routes or bridges also sees other servers' tunnels. */
	if (!bpf_map_lookup_elem(&own_addresses, &outer.destination))
		return PASSED_OTHER_HOST;
	if (!bpf_map_lookup_elem(&balancers, &outer.source))
		return PASSED_UNKNOWN_SOURCE;

	bool inner_ipv6 = (read_word(ctx, offset, outer.end) & 0xf0) == 0x60;

	if (!outer.intact || outer.end > frame_length(ctx) ||
	    (!gue_port && inner_ipv6 != (outer.protocol == IPPROTO_IPV6)))
		return PASSED_MALFORMED;

	enum outcome outcome = accept_inner(ctx, offset, outer.end, gue_port, outer.ecn);

	if (!is_unwrapped(outcome))
		return outcome;
	if (outcome == UNWRAPPED_SEGMENT)
		note_syn(ctx, offset, offset - link_length, inner_ipv6);
	return strip(ctx, link_length, offset, inner_ipv6) ? outcome : DROPPED_INTERNAL;
}

SEC("xdp")
int quiclb_decap(struct xdp_md *ctx)
{
	enum outcome outcome = unwrap(ctx);
	__u64 *count = lookup(&counts, outcome);

	hold_metadata();
	if (count)
		++*count;
	return outcome == DROPPED_CONGESTED || outcome == DROPPED_INTERNAL ? XDP_DROP : XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
