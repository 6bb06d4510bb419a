/* An IP header of either family, whether outer, inner or quoted. */
#pragma once

#include "decap/maps.h"
#include "lib/fragment.h"

enum ecn { NOT_ECT, ECT_1, ECT_0, ECN_CE, ECN_MASK = 3 };

struct ip {
	struct prefix source;
	struct endpoint destination;
	__u64 payload; /* offsets in the frame */
	__u64 end;
	__u8 protocol;
	__u8 ecn;
	bool is_fragment;
	bool is_later_fragment;
	bool intact;
};

INLINE __u64 sum_ipv4_header(const struct iphdr *header)
{
	const __u32 *words = (const __u32 *)header;

	return (__u64)words[0] + words[1] + words[2] + words[3] + words[4];
}

/* The keys of the maps are aligned to four octets, and struct address to eight. */
INLINE void copy_address(__be32 to[4], const struct address *from)
{
#pragma unroll
	for (int i = 0; i < 4; i++)
		to[i] = from->word[i / 2] >> i % 2 * 32;
}

/* Refuses options, which the balancer never sends. Leaves the lengths for the caller to check. */
INLINE bool read_ip(struct xdp_md *ctx, __u64 offset, bool ipv6, struct ip *ip)
{
	struct headers headers;

	ip->payload = offset + ip_header_length(ipv6);
	ip->is_later_fragment = false;
	if (ipv6) {
		const struct ipv6hdr *header = frame_at(ctx, offset, sizeof(*header));

		if (!header || header->version != 6)
			return false;
		read_ipv6(&headers, header);
		if (has_mapped_address(&headers.tuple))
			return false;
		ip->end = offset + sizeof(*header) + bpf_ntohs(header->payload_len);
		ip->protocol = header->nexthdr;
		ip->intact = true;
		ip->is_fragment = ip->protocol == IPPROTO_FRAGMENT;
		if (ip->is_fragment) {
			const struct ipv6_fragment_header *fragment = frame_at(ctx, ip->payload, sizeof(*fragment));

			if (!fragment)
				return false;
			ip->protocol = fragment->next;
			ip->is_later_fragment = ipv6_piece(fragment).offset;
			ip->payload += sizeof(*fragment);
		}
	} else {
		const struct iphdr *header = frame_at(ctx, offset, sizeof(*header));

		if (!header || header->version != 4 || header->ihl != 5)
			return false;
		read_ipv4(&headers, header);
		ip->end = offset + bpf_ntohs(header->tot_len);
		ip->protocol = header->protocol;
		ip->intact = !negate(sum_ipv4_header(header));
		ip->is_fragment = !is_plain_ipv4(header);
		ip->is_later_fragment = ipv4_piece(header).offset;
	}
	copy_address(ip->source.address, &headers.tuple.source);
	copy_address(ip->destination.address, &headers.tuple.destination);
	ip->source.length = 128;
	ip->destination.port = ip->destination.padding = 0;
	ip->ecn = headers.traffic_class & ECN_MASK;
	return true;
}

GLOBAL int write_ecn(struct xdp_md *ctx, __u64 offset, int ipv6, __u32 ecn)
{
	struct iphdr *header = frame_at(ctx, offset, sizeof(*header));

	if (!header)
		return 0;
	if (ipv6) {
		((__u8 *)header)[1] = (((__u8 *)header)[1] & ~(ECN_MASK << 4)) | ecn << 4;
		return 0;
	}
	header->tos = (header->tos & ~ECN_MASK) | ecn;
	header->check = 0;
	header->check = negate(sum_ipv4_header(header));
	return 0;
}
