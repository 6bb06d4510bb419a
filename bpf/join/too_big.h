/*
 * A router on the way to a balancer says that a wrapped reply is too big. The application has never seen the tunnel, so
 * the stack gets a new error, about the reply as the application sent it.
 */
#pragma once

#include "join/splice.h"
#include "join/tunnel.h"

/* p->outer is the error. Returns whether it quotes a reply that we have signed, which p->quote then is. */
GLOBAL int read_wrapped_quote(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	if (!p)
		return false;
	p->inner = p->outer;
	if (!read_quote(skb) || p->quote.protocol != IPPROTO_UDP || !has_port(settings.tunnel_ports, p->quote.headers.tuple.destination_port) ||
	    bpf_skb_load_bytes(skb, payload_offset(&p->quote), &p->header, sizeof(p->header)) || p->header.kind != JOIN_REPLY)
		return false;

	/* The tag has the tunnel's sender. */
	p->outer.headers.tuple = p->quote.headers.tuple;
	if (!read_packet(skb, p, &p->quote, payload_offset(&p->quote) + sizeof(p->header)) || !is_transport(&p->quote))
		return false;
	p->back.public = p->quote.headers.tuple;
	p->is_tcp = p->quote.headers.tcp;
	reverse(&p->back.public);
	return find_listener() && is_authentic(p) && address_to_program(p, &p->outer.headers.tuple.source);
}

/* It quotes eight octets of the reply, which is all that the stack needs. It comes from the client, who is in its family. */
INLINE bool write_too_big(struct __sk_buff *skb, struct packet *p, __u32 mtu, const bool ipv6)
{
	const __u32 ip = ip_header_length(ipv6), length = sizeof(struct icmp_header) + ip + sizeof(struct udphdr);
	const struct headers headers = { .tuple = p->local, .ttl = DEFAULT_TTL };
	struct icmp_header *icmp = (void *)p->buffer + ip;
	__be16 ethertype = ethertype_of(ipv6);

	p->quote.headers.tuple = p->local;
	reverse(&p->quote.headers.tuple);
	write_ip(p->buffer, &headers, ipv6, ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP, length);
	*icmp = too_big(ipv6, ipv6 && mtu < MIN_IPV6_MTU ? MIN_IPV6_MTU : mtu).header;
	write_datagram_headers(icmp + 1, &p->quote.headers, ipv6);
	icmp->checksum = negate((__u32)bpf_csum_diff(NULL, 0, (void *)icmp, length, 0) + (ipv6 ? sum_icmpv6_pseudo_header(&p->local, length) : 0));
	return (ipv6 == p->outer.headers.ipv6 || !bpf_skb_change_proto(skb, ethertype, 0)) && !bpf_skb_change_tail(skb, ETH_HLEN + ip + length, 0) &&
	       store(skb, 2 * ETH_ALEN, &ethertype, sizeof(ethertype)) && store(skb, ETH_HLEN, p->buffer, ip + length);
}

/* Makes the packet, which is of the family of p->outer, that error about p->quote. */
GLOBAL int replace_by_too_big(struct __sk_buff *skb, __u32 mtu)
{
	struct packet *p = current_packet();

	return p && (p->quote.headers.ipv6 ? write_too_big(skb, p, mtu, true) : write_too_big(skb, p, mtu, false));
}

/* For a whole datagram in p->inner, whose checksum the card may have yet to finish. The stack cuts up the next one. */
GLOBAL int refuse_too_big(struct __sk_buff *skb, __u32 mtu)
{
	struct packet *p = current_packet();
	__u8 macs[2 * ETH_ALEN];

	if (!p || bpf_skb_load_bytes(skb, ETH_ALEN, macs, ETH_ALEN) || bpf_skb_load_bytes(skb, 0, macs + ETH_ALEN, ETH_ALEN))
		return drop(DROPPED_INTERNAL);
	p->outer = p->quote = p->inner;
	if (!replace_by_too_big(skb, mtu) || !store(skb, 0, macs, sizeof(macs)))
		return drop(DROPPED_INTERNAL);
	return count(DROPPED_TOO_BIG, bpf_redirect(skb->ifindex, BPF_F_INGRESS));
}

GLOBAL int relay_too_big(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	if (!p || !read_wrapped_quote(skb))
		return PASS;

	__u32 mtu = bpf_ntohl(p->outer.icmp.mtu) - join_overhead(p->outer.headers.ipv6);

	if (mtu > 0xffff)
		return drop(DROPPED_ICMP);
	find_flow();
	shift_number(&p->quote.headers.sequence, -sequence_shift(flow_at(p->flow)));
	return replace_by_too_big(skb, mtu) ? PASS : drop(DROPPED_INTERNAL);
}
