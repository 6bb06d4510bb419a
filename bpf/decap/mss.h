/*
 * A SYN-ACK bypasses the balancer, which therefore cannot clamp it, and a client that hears no ICMP would never learn
 * that its segments do not fit the tunnel. But the balancer has clamped the SYN to what fits. So the SYN's MSS is
 * noted as it is unwrapped, and a tc program on the way out gives it to the SYN-ACK.
 */
#pragma once

#include <linux/pkt_cls.h>

#include "decap/maps.h"
#include "lib/tcp_options.h"

/* The key of a handshake, from the headers of its SYN. */
INLINE void identify_handshake(struct tuple *key, const void *ip, const bool ipv6)
{
	struct headers headers;

	if (ipv6)
		read_ipv6(&headers, ip);
	else
		read_ipv4(&headers, ip);
	__builtin_memset(key, 0, sizeof(*key));
	key->source = headers.tuple.source;
	key->destination = headers.tuple.destination;
	*(__u32 *)&key->source_port = *(__u32 *)(ip + ip_header_length(ipv6));
}

INLINE bool has_flags(const __u8 *tcp, __u8 flags)
{
	return (tcp[TCP_FLAGS_OFFSET] & (TCP_SYN | TCP_ACK | TCP_RST)) == flags;
}

INLINE void note_syn_in(struct xdp_md *ctx, __u64 offset, __u32 overhead, const bool ipv6)
{
	void *ip = frame_at(ctx, offset % HEADERS_LIMIT, ip_header_length(ipv6) + TCP_HEADER_LENGTH);

	if (!ip || !has_flags(ip + ip_header_length(ipv6), TCP_SYN))
		return;

	struct tuple key;

	identify_handshake(&key, ip, ipv6);

	const __be16 *mss = find_tcp_option(ip + ip_header_length(ipv6), frame_end(ctx), TCP_OPTION_MSS, 4);
	const struct tunnelled_syn syn = { mss ? bpf_ntohs(*mss) : 0xffff, overhead };

	bpf_map_update_elem(&tunnelled_syns, &key, &syn, BPF_ANY);
}

/* For a TCP segment at `offset`, inside `overhead` octets of outer headers. */
GLOBAL int note_syn(struct xdp_md *ctx, __u64 offset, __u32 overhead, int ipv6)
{
	if (ipv6)
		note_syn_in(ctx, offset, overhead, true);
	else
		note_syn_in(ctx, offset, overhead, false);
	return 0;
}

INLINE void clamp_syn_ack(struct __sk_buff *skb, const bool ipv6)
{
	void *ip = (void *)(long)skb->data + ETH_HLEN, *tcp = ip + ip_header_length(ipv6), *end = (void *)(long)skb->data_end;

	if (tcp + TCP_HEADER_LENGTH > end || !has_flags(tcp, TCP_SYN | TCP_ACK))
		return;
	if (ipv6 ? ((struct ipv6hdr *)ip)->nexthdr != IPPROTO_TCP : !is_plain_ipv4(ip) || ((struct iphdr *)ip)->protocol != IPPROTO_TCP)
		return;

	struct tuple reply, key;

	identify_handshake(&reply, ip, ipv6);
	__builtin_memset(&key, 0, sizeof(key));
	key.source = reply.destination;
	key.destination = reply.source;
	key.source_port = reply.destination_port;
	key.destination_port = reply.source_port;

	const struct tunnelled_syn *syn = bpf_map_lookup_elem(&tunnelled_syns, &key);
	__be16 *mss = syn ? find_tcp_option(tcp, end, TCP_OPTION_MSS, 4) : NULL;

	if (!mss)
		return;

	/* What the host offers fits its own link, which the tunnel must cross too. */
	__u32 own = bpf_ntohs(*mss) - syn->overhead;
	__u16 change = lower_mss(tcp, mss, own < syn->mss ? own : syn->mss);

	if (change)
		bpf_l4_csum_replace(skb, ETH_HLEN + ip_header_length(ipv6) + TCP_CHECKSUM_OFFSET, 0, change, 0);
}

SEC("tc")
int quiclb_clamp(struct __sk_buff *skb)
{
	if (skb->protocol == bpf_htons(ETH_P_IP))
		clamp_syn_ack(skb, false);
	else if (skb->protocol == bpf_htons(ETH_P_IPV6))
		clamp_syn_ack(skb, true);
	return TC_ACT_UNSPEC;
}
