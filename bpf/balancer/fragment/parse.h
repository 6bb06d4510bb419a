/*
 * Fragments of UDP and TCP. The first has the ports, so it passes the stages as a packet that ends where it does.
 * Writes p->is_fragment and p->fragment, and for a first fragment the rest of p->in.
 */
#pragma once

#include "balancer/parse/parse.h"

INLINE bool read_piece(struct xdp_md *ctx, struct packet *p)
{
	if (p->in.ipv6) {
		const struct ipv6hdr *ip = frame_at(ctx, p->ip_offset, fragment_headers_length(true));

		if (!ip || ip->nexthdr != IPPROTO_FRAGMENT)
			return false;
		p->fragment.piece = ipv6_piece((const void *)(ip + 1));
		return true;
	}

	const struct iphdr *ip = frame_at(ctx, p->ip_offset, sizeof(*ip));

	if (!ip || ip->version != 4 || ip->ihl != 5 || is_plain_ipv4(ip))
		return false;
	p->fragment.piece = ipv4_piece(ip);
	return true;
}

/* All of the transport header must be there (RFC 8200, section 4.5), or a later piece could bring other flags. */
INLINE bool read_first_fragment(struct xdp_md *ctx, struct packet *p, __u32 start, __u32 length)
{
	p->payload_offset = start + sizeof(struct udphdr);
	if (p->in.tcp) {
		const void *tcp = frame_at(ctx, start, TCP_HEADER_LENGTH);

		if (tcp)
			read_tcp(&p->in, tcp, length);
		return tcp && length >= TCP_HEADER_LENGTH;
	}

	const struct udphdr *udp = frame_at(ctx, start, sizeof(*udp));

	if (!udp || length < sizeof(*udp) || length > bpf_ntohs(udp->len))
		return false;
	read_udp(&p->in, udp);
	p->in.payload_length = length - sizeof(*udp);
	return true;
}

/* For a packet that parse() has found irregular. Returns its shape. */
GLOBAL int parse_fragment(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!p || !read_piece(ctx, p))
		return SHAPE_IRREGULAR;

	struct fragment *fragment = &p->fragment;
	__u32 headers = fragment_headers_length(p->in.ipv6);

	if (!is_transport(fragment->piece.protocol) || p->ip_length <= headers || p->ip_offset + p->ip_length > frame_length(ctx))
		return SHAPE_IRREGULAR;
	fragment->length = p->ip_length - headers;
	p->in.tcp = fragment->piece.protocol == IPPROTO_TCP;
	p->in.payload_length = 0;
	if (!fragment->piece.offset && !read_first_fragment(ctx, p, p->ip_offset + headers, fragment->length))
		return SHAPE_IRREGULAR;

	fragment->datagram = (struct datagram_key){ p->in.tuple.source, p->in.tuple.destination, fragment->piece.id, fragment->piece.protocol, 0 };
	fragment->route.server = 0;
	p->is_fragment = true;
	return fragment->piece.offset ? SHAPE_LATER_FRAGMENT : SHAPE_DATAGRAM;
}
