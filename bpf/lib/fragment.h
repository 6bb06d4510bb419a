/* What an IP header of either family says about fragments. */
#pragma once

#include "lib/headers.h"

#define IPV6_FRAGMENT_OFFSET 0xfff8
#define IPV6_MORE_FRAGMENTS 1

struct ipv6_fragment_header {
	__u8 next;
	__u8 reserved;
	__be16 place; /* the offset, and whether more follows */
	__be32 id;
};

/* A piece of a datagram. Only the first, at offset 0, has the ports. */
struct piece {
	__u32 id;
	__u16 offset; /* in octets */
	__u8 has_more;
	__u8 protocol;
};

INLINE struct piece ipv4_piece(const struct iphdr *ip)
{
	__u16 place = bpf_ntohs(ip->frag_off);

	return (struct piece){ bpf_ntohs(ip->id), 8 * (place & IP_FRAGMENT_OFFSET), !!(place & IP_MORE_FRAGMENTS), ip->protocol };
}

INLINE struct piece ipv6_piece(const struct ipv6_fragment_header *header)
{
	__u16 place = bpf_ntohs(header->place);

	return (struct piece){ bpf_ntohl(header->id), place & IPV6_FRAGMENT_OFFSET, place & IPV6_MORE_FRAGMENTS, header->next };
}

/* The octets in front of a fragment's data. */
INLINE __u32 fragment_headers_length(bool ipv6)
{
	return ip_header_length(ipv6) + (ipv6 ? sizeof(struct ipv6_fragment_header) : 0);
}

/* Writes them, for a piece with `length` octets of data. */
INLINE void write_fragment_headers(void *at, struct headers *h, const bool ipv6, struct piece piece, __u32 length)
{
	if (ipv6) {
		write_ip(at, h, true, IPPROTO_FRAGMENT, sizeof(struct ipv6_fragment_header) + length);
		*(struct ipv6_fragment_header *)(at + sizeof(struct ipv6hdr)) =
			(struct ipv6_fragment_header){ piece.protocol, 0, bpf_htons(piece.offset | piece.has_more), bpf_htonl(piece.id) };
	} else {
		h->label = bpf_htonl(piece.id << 16 | (piece.has_more ? IP_MORE_FRAGMENTS : 0) | piece.offset / 8);
		write_ip(at, h, false, piece.protocol, length);
	}
}
