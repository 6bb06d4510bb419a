/*
 * IP options, extension headers and wrong lengths. Such a packet is dropped if it is for a service, so that it is
 * counted and draws no ICMP error from the host; any other passes.
 */
#pragma once

#include "balancer/parse/listener.h"
#include "balancer/parse/parse.h"

#define MAX_EXTENSION_HEADERS 4

struct extension_header {
	__u8 next;
	__u8 length;
	__be16 fragment;
};

/* Returns the offset of the UDP or TCP header, or 0 if there is none to see, as in a later fragment. */
INLINE __u64 skip_ipv4_header(struct xdp_md *ctx, struct packet *p, enum outcome *reason)
{
	const struct iphdr *ip = frame_at(ctx, p->ip_offset, sizeof(*ip));

	if (!ip || ip->version != 4 || ip->ihl < 5 || ip->frag_off & bpf_htons(IP_FRAGMENT_OFFSET))
		return 0;
	if (ip->frag_off & bpf_htons(IP_MORE_FRAGMENTS))
		*reason = DROP_FRAGMENT;
	else if (ip->ihl > 5)
		*reason = DROP_IP_OPTIONS;
	p->in.tcp = ip->protocol == IPPROTO_TCP;
	return p->ip_offset + 4 * ip->ihl;
}

INLINE __u64 skip_ipv6_headers(struct xdp_md *ctx, struct packet *p, enum outcome *reason)
{
	const struct ipv6hdr *ip = frame_at(ctx, p->ip_offset, sizeof(*ip));
	__u64 offset = p->ip_offset + sizeof(*ip);

	if (!ip)
		return 0;

	__u8 protocol = ip->nexthdr;

	for (__u64 i = 0; i < MAX_EXTENSION_HEADERS && is_extension_header(protocol); i++) {
		const struct extension_header *header = frame_at(ctx, offset, sizeof(*header));
		bool fragment = protocol == IPPROTO_FRAGMENT;

		if (!header || (fragment && header->fragment & bpf_htons(IPV6_FRAGMENT_OFFSET)))
			return 0;
		*reason = fragment ? DROP_FRAGMENT : DROP_IP_OPTIONS;
		offset += fragment ? 8 : 8 + 8 * header->length;
		protocol = header->next;
	}
	p->in.tcp = protocol == IPPROTO_TCP;
	return is_transport(protocol) ? offset : 0;
}

GLOBAL int refuse_irregular(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	enum outcome reason = DROP_MALFORMED;

	if (!p)
		return XDP_PASS;

	__u64 offset = p->in.ipv6 ? skip_ipv6_headers(ctx, p, &reason) : skip_ipv4_header(ctx, p, &reason);
	const struct udphdr *udp = offset ? frame_at(ctx, offset, sizeof(*udp)) : NULL;

	if (!udp)
		return pass(p, PASS_OTHER);
	*(__u32 *)&p->in.tuple.source_port = *(__u32 *)udp;
	p->service = if_served(p, find_service(p, &p->in.tuple.destination, p->in.tuple.destination_port), p->in.tcp);
	return p->service ? drop(p, reason) : pass(p, PASS_OTHER);
}
