/* An IP header of either family, whether outer, inner or quoted. */
#pragma once

#include "checksum.h"
#include "maps.h"

#define IP_FRAGMENT_BITS 0x3fff

enum ecn { NOT_ECT, ECT_1, ECT_0, ECN_CE, ECN_MASK = 3 };

struct ip {
	struct prefix source;
	struct endpoint destination;
	__u64 payload; /* offsets in the frame */
	__u64 end;
	__u8 protocol;
	__u8 ecn;
	bool intact;
};

INLINE void map_ipv4(__be32 mapped[4], __be32 address)
{
	mapped[0] = mapped[1] = 0;
	mapped[2] = bpf_htonl(0xffff);
	mapped[3] = address;
}

INLINE bool is_mapped(const __be32 address[4])
{
	return !(address[0] | address[1] | (address[2] ^ bpf_htonl(0xffff)));
}

INLINE __u64 sum_ipv4_header(const struct iphdr *header)
{
	const __u32 *words = (const __u32 *)header;

	return (__u64)words[0] + words[1] + words[2] + words[3] + words[4];
}

/* The balancer neither sends nor forwards options and fragments. */
INLINE bool read_ipv4(struct xdp_md *ctx, __u64 offset, struct ip *ip)
{
	const struct iphdr *header = frame_at(ctx, offset, sizeof(*header));

	if (!header || *(__u8 *)header != 0x45 || header->frag_off & bpf_htons(IP_FRAGMENT_BITS))
		return false;
	map_ipv4(ip->source.address, header->saddr);
	map_ipv4(ip->destination.address, header->daddr);
	ip->payload = offset + sizeof(*header);
	ip->end = offset + bpf_ntohs(header->tot_len);
	ip->protocol = header->protocol;
	ip->ecn = header->tos & ECN_MASK;
	ip->intact = !negate(sum_ipv4_header(header));
	return true;
}

INLINE bool read_ipv6(struct xdp_md *ctx, __u64 offset, struct ip *ip)
{
	const struct ipv6hdr *header = frame_at(ctx, offset, sizeof(*header));

	if (!header || header->version != 6)
		return false;
	__builtin_memcpy(ip->source.address, &header->saddr, sizeof(header->saddr));
	__builtin_memcpy(ip->destination.address, &header->daddr, sizeof(header->daddr));
	ip->payload = offset + sizeof(*header);
	ip->end = ip->payload + bpf_ntohs(header->payload_len);
	ip->protocol = header->nexthdr;
	ip->ecn = header->flow_lbl[0] >> 4 & ECN_MASK;
	ip->intact = true;
	/* These would pass for IPv4 in our tables. */
	return !is_mapped(ip->source.address) && !is_mapped(ip->destination.address);
}

/* Leaves the lengths for the caller to check. */
INLINE bool read_ip(struct xdp_md *ctx, __u64 offset, bool ipv6, struct ip *ip)
{
	ip->source.length = 128;
	ip->destination.port = ip->destination.padding = 0;
	return ipv6 ? read_ipv6(ctx, offset, ip) : read_ipv4(ctx, offset, ip);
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
