/*
 * Ethernet, IP, UDP and TCP. Whatever is not plainly a datagram or a segment is left to its own stage.
 * Writes p->in, the offsets and lengths, p->last_hop and p->directive.
 */
#pragma once

#include "balancer/packet.h"
#include "relay/mark.h"

enum shape {
	SHAPE_OTHER,
	SHAPE_DATAGRAM,
	SHAPE_IRREGULAR, /* options, extension headers, fragments, bad lengths */
	SHAPE_LATER_FRAGMENT, /* only from parse_fragment() */
	SHAPE_ICMP,
	SHAPE_UNKNOWN_VLAN,
	SHAPE_FORGED_RELAY,
};

struct vlan_tag {
	__be16 control;
	__be16 protocol;
};

#define VLAN_ID 0xfff
#define MAC_BITS 0xffffffffffff

/* struct ethhdr is packed, so clang would read its fields an octet at a time. */
INLINE __u64 destination_mac(const void *eth)
{
	return *(__u64 *)eth & MAC_BITS;
}

INLINE __be16 ethertype(const void *eth)
{
	return *(__be16 *)(eth + 2 * ETH_ALEN);
}

INLINE void note_last_hop(struct packet *p, const void *eth, __u64 vlan)
{
	*(__u64 *)&p->last_hop = (*(__u64 *)(eth + ETH_ALEN) & MAC_BITS) | (settings.link_slot << 12 | vlan) << 48;
}

/* A switch floods frames that it cannot place, and another balancer's are not ours to forward. */
INLINE bool is_for_this_host(const struct ethhdr *eth)
{
	__u64 destination = destination_mac(eth);

	if (likely(destination == settings.macs[0]))
		return true;
#pragma unroll
	for (int i = 1; i < MAX_MACS; i++)
		if (settings.macs[i] && destination == settings.macs[i])
			return true;
	return false;
}

INLINE bool read_directive(struct packet *p, const void *eth)
{
	const struct directive *directive = eth;

	if (!p->injected || directive->mark != DIRECTIVE_MARK)
		return false;
	p->directive = *directive;
	return true;
}

INLINE bool is_cut_short(const struct packet *p, const void *ip, const void *end)
{
	return multi_buffer ? p->ip_offset + p->ip_length > p->frame_length : p->ip_length > end - ip;
}

INLINE enum shape parse_udp(struct packet *p, const void *ip, const __u32 header_length, const void *end)
{
	const struct udphdr *udp = ip + header_length;

	if ((void *)(udp + 1) > end)
		return SHAPE_OTHER;
	read_udp(&p->in, udp);
	p->payload_offset = p->ip_offset + header_length + sizeof(*udp);

	/* The UDP length, not the frame's, bounds every later read: padding is never taken for a CID. */
	if (is_cut_short(p, ip, end) || header_length + sizeof(*udp) + p->in.payload_length > p->ip_length)
		return SHAPE_IRREGULAR;
	return SHAPE_DATAGRAM;
}

INLINE enum shape parse_tcp(struct packet *p, const void *ip, const __u32 header_length, const void *end)
{
	const void *tcp = ip + header_length;

	if (tcp + TCP_HEADER_LENGTH > end)
		return SHAPE_OTHER;
	read_tcp(&p->in, tcp, p->ip_length - header_length);
	p->payload_offset = p->ip_offset + header_length + sizeof(struct udphdr);
	return is_cut_short(p, ip, end) || p->ip_length < header_length + TCP_HEADER_LENGTH ? SHAPE_IRREGULAR : SHAPE_DATAGRAM;
}

INLINE bool is_transport(__u8 protocol)
{
	return protocol == IPPROTO_UDP || (enabled(FEATURE_TCP) && protocol == IPPROTO_TCP);
}

INLINE enum shape parse_transport(struct packet *p, __u8 protocol, const void *ip, const __u32 header_length, const void *end)
{
	if (enabled(FEATURE_TCP) && protocol == IPPROTO_TCP)
		return parse_tcp(p, ip, header_length, end);
	return parse_udp(p, ip, header_length, end);
}

INLINE void take_ipv4(struct packet *p, const struct iphdr *ip)
{
	read_ipv4(&p->in, ip);
	p->ip_length = bpf_ntohs(ip->tot_len);
}

INLINE void take_ipv6(struct packet *p, const struct ipv6hdr *ip)
{
	read_ipv6(&p->in, ip);
	p->ip_length = sizeof(*ip) + bpf_ntohs(ip->payload_len);
}

INLINE enum shape parse_ipv4(struct packet *p, const struct iphdr *ip, const void *end)
{
	if ((void *)(ip + 1) > end || (!is_transport(ip->protocol) && ip->protocol != IPPROTO_ICMP))
		return SHAPE_OTHER;
	take_ipv4(p, ip);

	bool plain = is_plain_ipv4(ip);

	if (unlikely(ip->protocol == IPPROTO_ICMP))
		return plain ? SHAPE_ICMP : SHAPE_OTHER;
	return likely(plain) ? parse_transport(p, ip->protocol, ip, sizeof(*ip), end) : SHAPE_IRREGULAR;
}

INLINE bool is_extension_header(__u8 protocol)
{
	return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING || protocol == IPPROTO_FRAGMENT ||
	       protocol == IPPROTO_DSTOPTS;
}

INLINE enum shape parse_ipv6(struct packet *p, const struct ipv6hdr *ip, const void *end)
{
	if ((void *)(ip + 1) > end || ip->version != 6)
		return SHAPE_OTHER;
	take_ipv6(p, ip);

	if (unlikely(has_mapped_address(&p->in.tuple)))
		return SHAPE_OTHER;
	if (likely(is_transport(ip->nexthdr)))
		return parse_transport(p, ip->nexthdr, ip, sizeof(*ip), end);
	if (ip->nexthdr == IPPROTO_ICMPV6)
		return SHAPE_ICMP;
	return is_extension_header(ip->nexthdr) ? SHAPE_IRREGULAR : SHAPE_OTHER;
}

INLINE enum shape parse(const struct xdp_md *ctx, struct packet *p)
{
	if (multi_buffer)
		p->frame_length = frame_length(ctx);

	const struct ethhdr *eth = frame_start(ctx);
	const struct vlan_tag *tag = (void *)(eth + 1);
	const void *end = frame_end(ctx), *ip = tag;

	if ((void *)(tag + 1) > end)
		return SHAPE_OTHER;
	if (enabled(FEATURE_RELAY) && has_relay_mark(eth))
		return settings.link.loopback ? SHAPE_OTHER : SHAPE_FORGED_RELAY;
	if (!is_for_this_host(eth) && !read_directive(p, eth))
		return SHAPE_OTHER;

	__be16 protocol = ethertype(eth);
	__u64 vlan = 0;

	p->ip_offset = ETH_HLEN;
	if (unlikely(protocol == bpf_htons(ETH_P_8021Q))) {
		vlan = bpf_ntohs(tag->control) & VLAN_ID;
		if (!(settings.vlans[vlan / 8] >> vlan % 8 & 1))
			return SHAPE_UNKNOWN_VLAN;
		protocol = tag->protocol;
		ip = tag + 1;
		p->ip_offset += sizeof(*tag);
	}
	note_last_hop(p, eth, vlan);

	if (protocol == bpf_htons(ETH_P_IP))
		return parse_ipv4(p, ip, end);
	if (protocol == bpf_htons(ETH_P_IPV6))
		return parse_ipv6(p, ip, end);
	return SHAPE_OTHER;
}
