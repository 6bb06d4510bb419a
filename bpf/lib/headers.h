/* Reads IP and UDP headers into struct headers, writes them from it, and sums them. */
#pragma once

#include "lib/address.h"
#include "lib/checksum.h"

#define IP_DONT_FRAGMENT 0x4000
#define IP_MORE_FRAGMENTS 0x2000
#define IP_FRAGMENT_OFFSET 0x1fff
#define IPV6_FLOW_LABEL 0xfffff
#define DEFAULT_TTL 64

#define TCP_HEADER_LENGTH 20
#define TCP_DATA_OFFSET 12
#define TCP_FLAGS_OFFSET 13
#define TCP_WINDOW_OFFSET 14
#define TCP_CHECKSUM_OFFSET 16

enum tcp_flag { TCP_FIN = 1, TCP_SYN = 2, TCP_RST = 4, TCP_PUSH = 8, TCP_ACK = 16 };

/*
 * An IP header of either family, and the eight octets behind it: a UDP header, or the ports and the
 * sequence number of TCP. The rest of a TCP header counts as payload, as it does in an ICMP error.
 */
struct headers {
	struct tuple tuple;
	__be32 label; /* IPv4's id and fragment field, or IPv6's flow label */
	__u32 payload_length;
	__be32 sequence;
	__u16 checksum;
	__u8 tcp;
	__u8 tcp_flags;
	__u8 ipv6;
	__u8 traffic_class;
	__u8 ttl;
};

INLINE __u32 ip_header_length(bool ipv6)
{
	return ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr);
}

INLINE __u32 datagram_length(const struct headers *headers)
{
	return ip_header_length(headers->ipv6) + sizeof(struct udphdr) + headers->payload_length;
}

INLINE bool is_plain_ipv4(const struct iphdr *ip)
{
	return *(__u8 *)ip == 0x45 && !(ip->frag_off & bpf_htons(IP_MORE_FRAGMENTS | IP_FRAGMENT_OFFSET));
}

/* The same, or a first fragment. */
INLINE bool shows_ports(const struct iphdr *ip)
{
	return *(__u8 *)ip == 0x45 && !(ip->frag_off & bpf_htons(IP_FRAGMENT_OFFSET));
}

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
	h->tcp = false;
}

/* Reads eight octets, which is all that an ICMP error need quote. `length` is that of the whole segment. */
INLINE void read_tcp_start(struct headers *h, const void *tcp, __u32 length)
{
	*(__u32 *)&h->tuple.source_port = *(__u32 *)tcp;
	h->sequence = ((__be32 *)tcp)[1];
	h->payload_length = (__u16)(length - sizeof(struct udphdr));
	h->checksum = 0;
	h->tcp = true;
}

INLINE void read_tcp(struct headers *h, const void *tcp, __u32 length)
{
	read_tcp_start(h, tcp, length);
	h->tcp_flags = *(__u8 *)(tcp + TCP_FLAGS_OFFSET);
	h->checksum = *(__u16 *)(tcp + TCP_CHECKSUM_OFFSET);
}

INLINE __u8 transport_protocol(const struct headers *h)
{
	return h->tcp ? IPPROTO_TCP : IPPROTO_UDP;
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

/* The checksum of TCP lies further on, and is left to the caller. */
INLINE void write_datagram_headers(void *at, const struct headers *h, const bool ipv6)
{
	struct udphdr *udp = at + ip_header_length(ipv6);

	write_ip(at, h, ipv6, transport_protocol(h), sizeof(*udp) + h->payload_length);
	*(__u32 *)udp = *(__u32 *)&h->tuple.source_port;
	((__u32 *)udp)[1] = h->tcp ? h->sequence : udp_length(h) | (__u32)h->checksum << 16;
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
	return sum_addresses(&h->tuple, h->ipv6) + (transport_protocol(h) << 8) + udp_length(h);
}

/* All that the checksum covers, but for the payload. */
INLINE __u64 sum_headers(const struct headers *h)
{
	return sum_pseudo_header(h) + *(__u32 *)&h->tuple.source_port + (h->tcp ? h->sequence : udp_length(h));
}

/* Recovers the sum of the payload from the checksum, without reading the payload. */
INLINE __u16 sum_payload(const struct headers *h)
{
	return negate(sum_headers(h) + h->checksum);
}
