/* Between struct headers and the wire. */
#pragma once

#include "checksum.h"
#include "packet.h"

#define IP_DONT_FRAGMENT 0x4000
#define IP_MORE_FRAGMENTS 0x2000
#define IP_FRAGMENT_OFFSET 0x1fff
#define IPV6_FLOW_LABEL 0xfffff
#define DEFAULT_TTL 64

INLINE void read_ipv4(struct headers *h, const struct iphdr *ip)
{
	h->tuple.source = from_ipv4(ip->saddr);
	h->tuple.destination = from_ipv4(ip->daddr);
	h->label = *(__be32 *)&ip->id;
	h->ipv6 = false;
	h->traffic_class = ip->tos;
	h->ttl = ip->ttl;
}

INLINE struct address read_address(const void *at)
{
	return (struct address){ { ((__u64 *)at)[0], ((__u64 *)at)[1] } };
}

INLINE void write_address(void *at, const struct address *address)
{
	((__u64 *)at)[0] = address->word[0];
	((__u64 *)at)[1] = address->word[1];
}

INLINE void read_ipv6(struct headers *h, const struct ipv6hdr *ip)
{
	h->tuple.source = read_address(&ip->saddr);
	h->tuple.destination = read_address(&ip->daddr);
	h->label = *(__be32 *)ip & bpf_htonl(IPV6_FLOW_LABEL);
	h->ipv6 = true;
	h->traffic_class = bpf_ntohs(*(__be16 *)ip) >> 4;
	h->ttl = ip->hop_limit;
}

/* A length under 8 wraps around, and so fails any later comparison with the IP length. */
INLINE void read_udp(struct headers *h, const struct udphdr *udp)
{
	*(__u32 *)&h->tuple.source_port = *(__u32 *)udp;
	h->payload_length = (__u16)(bpf_ntohs(udp->len) - sizeof(*udp));
	h->checksum = udp->check;
}

/* The label of a header that we make up: QUIC datagrams are never fragmented. */
INLINE __be32 plain_label(bool ipv6)
{
	return ipv6 ? 0 : bpf_htonl(IP_DONT_FRAGMENT);
}

/* `length` is that of all that follows the IP header. */
INLINE void write_ip(void *at, const struct headers *h, const bool ipv6, __u8 protocol, __u32 length)
{
	__be32 *words = at;

	if (ipv6) {
		words[0] = bpf_htonl(6 << 28 | h->traffic_class << 20) | h->label;
		words[1] = bpf_htonl(length << 16 | protocol << 8 | h->ttl);
		write_address(&words[2], &h->tuple.source);
		write_address(&words[6], &h->tuple.destination);
		return;
	}

	__be32 first = 0x45 | h->traffic_class << 8 | bpf_htons(sizeof(struct iphdr) + length) << 16;
	__be32 label = h->label, third = h->ttl | protocol << 8;
	__be32 source = to_ipv4(&h->tuple.source), destination = to_ipv4(&h->tuple.destination);

	words[0] = first;
	words[1] = label;
	words[2] = third | negate((__u64)first + label + third + source + destination) << 16;
	words[3] = source;
	words[4] = destination;
}

INLINE __be16 udp_length(const struct headers *h)
{
	return bpf_htons(sizeof(struct udphdr) + h->payload_length);
}

INLINE void write_datagram_headers(void *at, const struct headers *h, const bool ipv6)
{
	struct udphdr *udp = at + ip_header_length(ipv6);

	write_ip(at, h, ipv6, IPPROTO_UDP, sizeof(*udp) + h->payload_length);
	*(__u32 *)udp = *(__u32 *)&h->tuple.source_port;
	udp->len = udp_length(h);
	udp->check = h->checksum;
}

INLINE __u64 sum_addresses(const struct tuple *tuple, bool ipv6)
{
	const __u64 *from = tuple->source.word, *to = tuple->destination.word;

	if (!ipv6)
		return (__u64)to_ipv4(&tuple->source) + to_ipv4(&tuple->destination);
	return sum_word(from[0]) + sum_word(from[1]) + sum_word(to[0]) + sum_word(to[1]);
}

INLINE __u64 sum_pseudo_header(const struct headers *h)
{
	return sum_addresses(&h->tuple, h->ipv6) + bpf_htons(IPPROTO_UDP) + udp_length(h);
}

/* All that the UDP checksum covers, but for the payload. */
INLINE __u64 sum_headers(const struct headers *h)
{
	return sum_pseudo_header(h) + *(__u32 *)&h->tuple.source_port + udp_length(h);
}

/* Recovers the sum of the payload from the checksum, without reading the payload. */
INLINE __u16 sum_payload(const struct headers *h)
{
	return negate(sum_headers(h) + h->checksum);
}
