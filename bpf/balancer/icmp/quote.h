/* Reads an ICMP or ICMPv6 error. Writes the quoted packet's headers to p->out, and p->payload_offset. */
#pragma once

#include "balancer/icmp/write.h"

INLINE __u32 icmp_start(const struct packet *p)
{
	return p->ip_offset + ip_header_length(p->in.ipv6);
}

INLINE __u32 quote_start(const struct packet *p)
{
	return icmp_start(p) + sizeof(struct icmp_header);
}

INLINE __u32 icmp_end(const struct packet *p)
{
	return p->ip_offset + p->ip_length;
}

/* QUIC ignores a too-big with a smaller number (RFC 9000, section 14.2.1). */
INLINE __u32 least_quic_mtu(bool ipv6)
{
	return ip_header_length(ipv6) + sizeof(struct udphdr) + MIN_QUIC_DATAGRAM;
}

INLINE union icmp_error read_error(struct xdp_md *ctx, const struct packet *p)
{
	return (union icmp_error){ .word = read_word(ctx, icmp_start(p), quote_start(p)) };
}

/* Reads the IP header at `offset` and the eight octets behind it. Returns the protocol, or 0 if they show no ports. */
GLOBAL __u32 read_quote(struct xdp_md *ctx, __u64 offset, int ipv6)
{
	struct packet *p = current_packet();
	struct piece piece = {};
	__u64 end = offset;

	if (!p)
		return 0;
	if (ipv6) {
		const struct ipv6hdr *ip = frame_at(ctx, offset, fragment_headers_length(true));

		if (!ip)
			return 0;
		read_ipv6(&p->out, ip);
		if (has_mapped_address(&p->out.tuple))
			return 0;
		piece.protocol = ip->nexthdr;
		offset += sizeof(*ip);
		end = offset + bpf_ntohs(ip->payload_len);
		if (piece.protocol == IPPROTO_FRAGMENT) {
			piece = ipv6_piece((const void *)(ip + 1));
			offset += sizeof(struct ipv6_fragment_header);
		}
	} else {
		const struct iphdr *ip = frame_at(ctx, offset, sizeof(*ip));

		if (!ip || ip->ihl != 5)
			return 0;
		read_ipv4(&p->out, ip);
		piece = ipv4_piece(ip);
		offset += sizeof(*ip);
		end += bpf_ntohs(ip->tot_len);
	}

	const struct udphdr *ports = frame_at(ctx, offset, sizeof(*ports));

	p->payload_offset = offset + sizeof(*ports);
	if (!ports || piece.offset || p->payload_offset > icmp_end(p))
		return 0;
	if (enabled(FEATURE_TCP) && piece.protocol == IPPROTO_TCP)
		read_tcp_start(&p->out, ports, end - offset);
	else
		read_udp(&p->out, ports);
	return piece.protocol;
}

/* The same for the error's outermost quote, which must come from the address that the error goes to. */
INLINE __u32 read_own_quote(struct xdp_md *ctx, const struct packet *p)
{
	__u32 protocol = read_quote(ctx, quote_start(p), p->in.ipv6);

	return same_address(&p->out.tuple.source, &p->in.tuple.destination) ? protocol : 0;
}

GLOBAL int is_icmp_intact(struct xdp_md *ctx)
{
	const struct packet *p = current_packet();

	if (!p)
		return false;

	__u64 sum = sum_range(ctx, icmp_start(p), icmp_end(p));

	if (p->in.ipv6)
		sum += sum_icmpv6_pseudo_header(&p->in.tuple, icmp_end(p) - icmp_start(p));
	return icmp_end(p) <= frame_length(ctx) && !negate(sum);
}
