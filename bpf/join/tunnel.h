/* Puts the tunnel's headers on a packet, and takes them off. Reads p->outer, header and back.public. */
#pragma once

#include "join/packet.h"

GLOBAL __u64 tag_with_key(__u64 index)
{
	const struct packet *p = current_packet();

	if (!p)
		return 0;
	barrier_value(index);

	const struct join_claims claims = { &p->header, &p->outer.headers.tuple.source, &p->back.public, p->is_tcp };

	return join_tag(p->listener.keys.words[index % 2], claims, !is_ipv4(&p->back.public.source), p->outer.headers.ipv6);
}

INLINE bool is_authentic(const struct packet *p)
{
	return p->header.tag == tag_with_key(0) || (p->listener.keys.count > 1 && p->header.tag == tag_with_key(1));
}

INLINE __be16 ethertype_of(bool ipv6)
{
	return ipv6 ? bpf_htons(ETH_P_IPV6) : bpf_htons(ETH_P_IP);
}

/* A received packet may carry the sum of all its octets, which the stack checks. */
INLINE bool store(struct __sk_buff *skb, __u32 offset, const void *octets, const __u32 length)
{
	return !bpf_skb_store_bytes(skb, offset, octets, length, offset < ETH_HLEN ? 0 : BPF_F_RECOMPUTE_CSUM);
}

/* Writes the outer headers for the tuple of p->outer, and p->header as this kind, over those that are there. */
GLOBAL int write_tunnel_headers(struct __sk_buff *skb, __u32 kind)
{
	struct packet *p = current_packet();

	if (!p)
		return false;

	bool ipv6 = p->outer.headers.ipv6;
	__be16 ethertype = ethertype_of(ipv6);

	p->header.kind = kind;
	p->header.tag = kind > JOIN_REPORT ? 0 : tag_with_key(0);
	write_outer_headers(p->buffer, &p->outer.headers.tuple, ipv6, p->inner.headers.traffic_class, p->inner.length);
	return store(skb, 2 * ETH_ALEN, &ethertype, sizeof(ethertype)) &&
	       (ipv6 ? store(skb, ETH_HLEN, p->buffer, sizeof(struct ipv6hdr) + sizeof(struct udphdr)) :
		       store(skb, ETH_HLEN, p->buffer, sizeof(struct iphdr) + sizeof(struct udphdr))) &&
	       store(skb, ETH_HLEN + join_overhead(ipv6) - sizeof(p->header), &p->header, sizeof(p->header));
}

INLINE bool address_frame(struct __sk_buff *skb, const __u8 *neighbour)
{
	__u8 macs[2 * ETH_ALEN];

#pragma unroll
	for (int i = 0; i < ETH_ALEN; i++) {
		macs[i] = neighbour[i];
		macs[ETH_ALEN + i] = settings.mac[i];
	}
	return store(skb, 0, macs, sizeof(macs));
}

/* Sends a packet that came through the tunnel back to its sender, as this kind. */
GLOBAL int send_back(struct __sk_buff *skb, __u32 kind, __u32 outcome)
{
	struct packet *p = current_packet();
	__u8 neighbour[ETH_ALEN];

	if (!p || bpf_skb_load_bytes(skb, ETH_ALEN, neighbour, sizeof(neighbour)))
		return drop(DROPPED_INTERNAL);

	struct tuple *ends = &p->outer.headers.tuple;

	/* A data plane listens on the tunnel's port, and a socket on its own. */
	if (kind >= JOIN_REPORT)
		reverse(ends);
	else
		*ends = (struct tuple){ ends->destination, ends->source, ends->source_port, ends->destination_port };
	if (!write_tunnel_headers(skb, kind) || !address_frame(skb, neighbour))
		return drop(DROPPED_INTERNAL);
	return count(outcome, bpf_redirect(skb->ifindex, 0));
}

/* Leaves p->inner at the start of the frame. */
GLOBAL int unwrap(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	if (!p)
		return false;

	bool ipv6 = p->inner.headers.ipv6;
	__be16 ethertype = ethertype_of(ipv6);

	/* This gives the outer header the inner one's family and length, which is all that matters of it. */
	if (ipv6 != p->outer.headers.ipv6 && bpf_skb_change_proto(skb, ethertype, 0))
		return false;
	p->quote.offset -= p->inner.offset - ETH_HLEN;
	p->inner.offset = ETH_HLEN;

	/* The outer UDP port spreads flows too, but the steering of a socket's packets expects the inner hash. */
	bpf_set_hash_invalid(skb);
	return !bpf_skb_adjust_room(skb, -(int)join_overhead(ipv6), BPF_ADJ_ROOM_MAC, 0) &&
	       store(skb, 2 * ETH_ALEN, &ethertype, sizeof(ethertype));
}

/* The flags tell the kernel, or the card, to repeat the outer headers before each segment of a batch. */
INLINE bool wrap(struct __sk_buff *skb, bool ipv6, enum join_kind kind)
{
	__u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L4_UDP |
		      (ipv6 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV4);

	return !bpf_skb_adjust_room(skb, join_overhead(ipv6), BPF_ADJ_ROOM_MAC, flags) && write_tunnel_headers(skb, kind);
}
