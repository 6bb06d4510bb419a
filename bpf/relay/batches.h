/*
 * Generic XDP sees a batch of packets as one, and the kernel cuts it up later by its notes on the old headers.
 * Only tc's helpers can change those notes.
 */
#pragma once

#include "balancer/shared.h"
#include "lib/headers.h"

/* The balancer's. */
PER_CPU(relay_wrappers, struct relay_wrapper, 1);

INLINE bool is_ipv6(const struct __sk_buff *skb)
{
	return skb->protocol == bpf_htons(ETH_P_IPV6);
}

INLINE bool is_tcp_batch(struct __sk_buff *skb)
{
	__u32 offset = ETH_HLEN + (is_ipv6(skb) ? offsetof(struct ipv6hdr, nexthdr) : offsetof(struct iphdr, protocol));
	__u8 protocol = 0;

	return skb->gso_size && !bpf_skb_load_bytes(skb, offset, &protocol, 1) && protocol == IPPROTO_TCP;
}

INLINE bool wrap_in(struct __sk_buff *skb, struct relay_wrapper *outer, const bool ipv6, const bool gue)
{
	const __u32 length = ip_header_length(ipv6) + (gue ? sizeof(struct udphdr) : 0);
	const __be16 ethertype = ipv6 ? bpf_htons(ETH_P_IPV6) : bpf_htons(ETH_P_IP);
	__u64 flags = (ipv6 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV4) | (gue ? BPF_F_ADJ_ROOM_ENCAP_L4_UDP : 0);

	/* TCP's segments shrink by what we add, so they still fit. UDP's datagrams must stay as they are. */
	if (!is_tcp_batch(skb))
		flags |= BPF_F_ADJ_ROOM_FIXED_GSO;

	/* The kernel would copy the batch's checksum to each packet, and no helper asks it for new ones. */
	if (gue && skb->gso_size)
		((struct udphdr *)(outer->octets + ip_header_length(ipv6)))->check = 0;
	return !bpf_skb_adjust_room(skb, length, BPF_ADJ_ROOM_MAC, flags) && !bpf_skb_store_bytes(skb, 2 * ETH_ALEN, &ethertype, sizeof(ethertype), 0) &&
	       !bpf_skb_store_bytes(skb, ETH_HLEN, outer->octets, length, BPF_F_RECOMPUTE_CSUM);
}

GLOBAL int wrap_batch(struct __sk_buff *skb)
{
	struct relay_wrapper *outer = lookup(&relay_wrappers, 0);

	if (!outer)
		return false;
	if (outer->ipv6)
		return outer->gue ? wrap_in(skb, outer, true, true) : wrap_in(skb, outer, true, false);
	return outer->gue ? wrap_in(skb, outer, false, true) : wrap_in(skb, outer, false, false);
}

INLINE bool relabel_as(struct __sk_buff *skb, const bool ipv6)
{
	const __be16 own = bpf_htons(ipv6 ? ETH_P_IPV6 : ETH_P_IP), other = bpf_htons(ipv6 ? ETH_P_IP : ETH_P_IPV6);
	__u8 header[sizeof(struct ipv6hdr)];

	return !bpf_skb_load_bytes(skb, ETH_HLEN, header, ip_header_length(ipv6)) && !bpf_skb_change_proto(skb, other, 0) &&
	       !bpf_skb_change_proto(skb, own, 0) && !bpf_skb_store_bytes(skb, ETH_HLEN, header, ip_header_length(ipv6), 0);
}

/* A TCP batch is still marked with the family that XDP has taken it from. Going there and back marks it anew. */
GLOBAL int relabel_batch(struct __sk_buff *skb)
{
	if (!skb->gso_size)
		return true;
	return is_ipv6(skb) ? relabel_as(skb, true) : relabel_as(skb, false);
}
